"""How to read a table."""

import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

from srsb_jax import validate
from srsb_jax.aliases import Json, TableSource
from srsb_jax.data import limits
from srsb_jax.data.metric import Metric, read_amount
from srsb_jax.errors import InputError, some

PERIOD_FORMATS = ("number", "week", "month", "spreadsheet", "unix")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CONTROLS = {chr(code) for code in (*range(10), *range(28, 32))}  # the tab, and others that end no line
_SIGNS = {*string.punctuation, " ", *_CONTROLS} - {'"'}  # that may separate columns


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword arguments of `read_panel`, which describes them."""

    unit: str | None = None
    period: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    treated: str | None = None
    assignments: TableSource = None
    covariates: Sequence[str] = ()
    balanced: str | None = None
    denominator: str | None = None
    strata: str | None = None
    segments: str | None = None
    metrics: Sequence[str] = ()
    judged: Sequence[str] = ()  # the columns of any `Metric` among the `metrics`, which may have other roles too
    arms: Sequence[str] = ()
    exclude: Sequence[str] = ()
    since: str | None = None
    until: str | None = None
    exact_names: bool = False
    period_format: str | None = None
    week_start: str | None = None
    missing: str = "error"
    skip_absent_periods: bool = False
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    period_length: str | None = None
    aggregate: str = "sum"
    timezone: str | None = None
    washover: str | None = None
    cap: float | str | None = None
    period_start: str | None = None
    wall_clock: bool | None = None
    neighbours: TableSource = None
    nearest: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.arms, int):
            object.__setattr__(self, "arms", ())
        if self.denominator and self.aggregate != "sum":
            raise InputError("A ratio is one total over another. Leave out either `denominator` or `aggregate`.")
        for option in ("covariates", "exclude", "metrics", "arms"):
            if getattr(self, option) is None:
                names = ()
            else:
                names = getattr(self, option)
            several = isinstance(names, Iterable) and not isinstance(names, str)
            object.__setattr__(self, option, tuple(map(str, names if several else [names])))
        for option in ("unit", "period"):
            if isinstance(columns := getattr(self, option), list | tuple):
                object.__setattr__(self, option, ",".join(dict.fromkeys(columns)) or None)
        if self.period_start is not None:
            object.__setattr__(self, "period_start", str(self.period_start))
        if self.balanced == self.outcome:
            object.__setattr__(self, "balanced", None)
        if self.treated is not None and not self.treatment and self.assignments is None:
            raise InputError("`treated` names a label in the treatment column. Give `treatment` too.")
        if self.nearest is not None and self.neighbours is None:
            raise InputError("`nearest` is for a table of coordinates. Give that as `neighbours`.")
        if self.period_format is not None:
            validate.one_of("period format", self.period_format, PERIOD_FORMATS)
        if self.week_start is not None:
            day = str(self.week_start).casefold()
            days = [name for name in WEEKDAYS if len(day) > 1 and name.startswith(day)]
            object.__setattr__(self, "week_start", validate.one_of("week start", days[0] if days else day, WEEKDAYS))
        validate.one_of("choice for missing", self.missing, ("error", "zero", "drop-units"))
        validate.one_of("aggregate", self.aggregate, ("sum", "mean", "count"))
        if self.cap is not None:
            object.__setattr__(self, "cap", _checked_cap(self.cap, self.aggregate))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"Unknown decimal mark {self.decimal!r}. Give '.' or ','.")
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and str(self.delimiter) not in _SIGNS:
            raise InputError(f"Cannot split columns at {self.delimiter!r}. Give one sign as `delimiter`: ';', or tab.")
        if self.date_order is not None:
            validate.one_of("date order", self.date_order, ("dmy", "mdy", "ymd"))
        timing = self.timezone, self.washover, self.week_start, self.period_start, self.wall_clock
        if not self.period_length and (any(timing) or self.aggregate != "sum"):
            raise InputError(
                "A time zone, the start of a week or period, a washover or an aggregate applies to event rows. Give "
                "`period_length` too."
            )

    @property
    def label_columns(self) -> dict[str, str]:
        """Those that put the units into groups, by their role."""
        return {role: name for role, name in (("strata", self.strata), ("segments", self.segments)) if name}

    @property
    def keeps_wall_clock(self) -> bool:
        """Whether periods shorter than a day keep their local times when the clocks change. Opening hours do."""
        return bool(self.skip_absent_periods if self.wall_clock is None else self.wall_clock)

    @classmethod
    def of(cls, options: Json) -> "ReadOptions":
        known = [field.name for field in fields(cls) if field.name != "judged"]
        if unknown := set(options) - set(known):
            raise InputError(f"Unknown option {some(sorted(unknown))}. The reader takes: {', '.join(known)}.")
        metrics = options.get("metrics")
        listed = metrics if isinstance(metrics, list | tuple) else [metrics]
        if judged := [name for each in listed if isinstance(each, Metric) for name in each.columns]:
            options = options | {"judged": judged, "metrics": [each for each in listed if not isinstance(each, Metric)]}
        return cls(**options)


def _checked_cap(cap: float | str, aggregate: str) -> float | str:
    """A number, or a quantile as a percentage."""
    size, is_quantile = read_amount("cap", cap)
    if aggregate == "count":
        raise InputError("Counted events have no value to cap. Leave out `cap`.")
    if is_quantile and not 0.5 <= size <= 1:
        raise InputError(f"The cap is {cap!r}. Give the share of the history's values that stay as they are, like 99%.")
    return cap if is_quantile else size


def check_size(units: int, periods: int) -> None:
    """Refuse a panel before it is allocated."""
    limits.check_panel(
        units,
        periods,
        "If the rows are single events with timestamps, group them with `period_length` (such as 1D); otherwise check "
        "the unit and period columns for stray values.",
    )
