"""What an experiment is judged by: its outcome and its guardrails."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

from srsb_jax import validate
from srsb_jax.errors import InputError, some


@dataclass(frozen=True)
class Metric:
    """A quantity with its own question: is the treatment's harm to it smaller than the margin?

    Args:
        column: its name in the panel. By default it is the panel's own outcome, with any denominator.
        per: the column to divide by. The metric is then total over total.
        better: `"higher"` or `"lower"`.
        margin: the harm that can be accepted, as a share of the control mean such as `"3%"`, or as a number in the
            metric's own units. With none, the metric must be shown to improve.

    Example:
        >>> srsb.Metric("late", per="orders", better="lower", margin="3%").name
        'late / orders'
    """

    column: str | None = None
    _: KW_ONLY
    per: str | None = None
    better: str = "higher"
    margin: float | str = 0.0

    def __post_init__(self) -> None:
        for name in (self.column, self.per):
            if name is not None and not (isinstance(name, str) and name.strip()):
                raise InputError(f"A metric's column is {name!r}. Give the name of a column.")
        if self.per is not None and self.per == self.column:
            raise InputError(f"The metric divides {some([self.per])} by itself. Name another column, or none.")
        validate.one_of("value of better", self.better, ("higher", "lower"))
        size, is_relative = read_amount("margin", self.margin)
        if size < 0:
            raise InputError(
                f"The margin is {self.margin!r}. Give the size of the harm without a sign; `better` says which way "
                "harm lies."
            )
        object.__setattr__(self, "margin", f"{100 * size:.12g}%" if is_relative and size else size)

    @property
    def name(self) -> str:
        return " / ".join(self.columns)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.column, self.per)))

    @property
    def sign(self) -> int:
        """That of an improvement."""
        return 1 if self.better == "higher" else -1

    @property
    def margin_size(self) -> float:
        return read_amount("margin", self.margin)[0]

    @property
    def is_relative(self) -> bool:
        """Whether the margin is a share of the control mean."""
        return isinstance(self.margin, str)

    def _among(self, own: "Metric", columns: Sequence[str]) -> "Metric":
        """With the names spelled as in `columns`, and the `own` outcome of the data in place of none."""
        if self.column is None:
            return replace(self, column=own.column, per=self.per or own.per)._among(own, columns)

        def spelled(name: str) -> str:
            alike = (each for each in columns if each.casefold() == name.casefold())
            return name if name in columns else next(alike, name)

        return replace(self, column=spelled(self.column), per=self.per and spelled(self.per))


class DecisionRule(NamedTuple):
    """The metrics that decide. `outcome` is `None` if nobody said which way is better, which is then higher."""

    outcome: Metric | None = None
    guardrails: tuple[Metric, ...] = ()

    @classmethod
    def checked(cls, outcome: Metric | None = None, guardrails: Sequence[Metric] | None = ()) -> "DecisionRule":
        example = "srsb.Metric('late', per='orders', better='lower', margin='3%')"
        if outcome is not None:
            validate.instance("outcome", outcome, Metric, example)
        listed = [guardrails] if isinstance(guardrails, Metric | str) else list(guardrails or ())
        for each in listed:
            if validate.instance("A guardrail", each, Metric, example).column is None:
                raise InputError(f"A guardrail has no column. Name one, as in {example}.")
        names = [each.name for each in listed]
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"The guardrail {some(twice)} is given twice. Give each metric one margin.")
        return cls(outcome, tuple(listed))

    @property
    def is_stated(self) -> bool:
        return self.outcome is not None or bool(self.guardrails)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        """Those that were stated."""
        return (*filter(None, [self.outcome]), *self.guardrails)

    def among(self, own: Metric, columns: Sequence[str]) -> "DecisionRule":
        """For data with these `columns`, whose outcome is `own`."""
        outcome = self.outcome and self.outcome._among(own, columns)
        return self.checked(outcome, [each._among(own, columns) for each in self.guardrails])

    def for_history(self, own: Metric, columns: Sequence[str]) -> "DecisionRule":
        """As `among`, for a history to plan or start from. Its `own` outcome must be the rule's."""
        rule = self.among(own, columns)
        if rule.outcome and rule.outcome.name != own.name:
            raise InputError(
                f"The history's outcome is {some([own.name])}, and not {some([rule.outcome.name])}. Read it with "
                "that `outcome` and `denominator`."
            )
        return rule


def read_amount(name: str, value: object) -> tuple[float, bool]:
    """A number such as 0.5, or a percentage such as "2%": its size, and whether it is a share."""
    if not isinstance(value, str):
        return validate.number(name, value), False
    text = value.strip()
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        size = math.nan
    if not math.isfinite(size):
        raise InputError(f"The {name} {value!r} cannot be read. Write it like 0.5 or 2%.")
    return (size / 100, True) if text.endswith("%") else (size, False)
