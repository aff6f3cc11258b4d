"""How to read a table."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from srsb_jax import checks
from srsb_jax.errors import InputError, some

MOST_UNITS = 5_000_000
MOST_PERIODS = 100_000
MOST_CELLS = 100_000_000
MOST_BYTES = 4 * 2**30


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword arguments of `read_panel`, which describes them."""

    unit: str | None = None
    period: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    covariates: Sequence[str] = ()
    missing: str = "error"
    skip_absent_periods: bool = False
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    period_length: str | None = None
    aggregate: str = "sum"
    timezone: str | None = None
    washover: str | None = None

    def __post_init__(self) -> None:
        names = self.covariates or ()
        object.__setattr__(self, "covariates", (names,) if isinstance(names, str) else tuple(names))
        checks.one_of("choice for missing", self.missing, ("error", "zero", "drop-units"))
        checks.one_of("aggregate", self.aggregate, ("sum", "mean", "count"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"Unknown decimal mark {self.decimal!r}. Give '.' or ','.")
        if self.date_order is not None:
            checks.one_of("date order", self.date_order, ("dmy", "mdy", "ymd"))
        if not self.period_length and (self.timezone or self.washover or self.aggregate != "sum"):
            raise InputError("A time zone, washover or aggregate applies to event rows. Give --period-length too.")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        known = [field.name for field in fields(cls)]
        if unknown := set(options) - set(known):
            raise InputError(f"Unknown option {some(sorted(unknown))}. The reader takes: {', '.join(known)}.")
        return cls(**options)


def check_size(units: int, periods: int) -> None:
    """Refuse a panel before it is allocated."""
    if units > MOST_UNITS or periods > MOST_PERIODS or units * periods > MOST_CELLS:
        raise InputError(
            f"The table would have {units:,} units and {periods:,} periods. The limits are {MOST_UNITS:,} units, "
            f"{MOST_PERIODS:,} periods and {MOST_CELLS:,} cells. If the rows are single events with timestamps, group "
            "them with --period-length (such as 1D); otherwise check the unit and period columns for stray values."
        )
