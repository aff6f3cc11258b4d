"""A sweep's grid: its points, and whether each entry is for the population, the design or the analysis."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

from srsb_jax.data.limits import MOST_GRID_POINTS
from srsb_jax.design.spec import Design, options_of
from srsb_jax.errors import InputError, some
from srsb_jax.populations.population import Population

Point = dict[str, Any]

DESIGN_OPTIONS = tuple(field.name for field in fields(Design))
ANALYSIS_OPTIONS = (
    *("adjust", "carryover", "weights", "level", "block_size", "predictor", "estimand", "spillover"),
    *("method", "draws"),
)
_PREFIXES = {"design": DESIGN_OPTIONS, "analysis": ANALYSIS_OPTIONS}
_OF_AN_UNBALANCED_DESIGN = ("blocked", "hold", "crossovers", "arms", "shares")
_TAKEN = (
    *("design", "replications", "truth", "bias", "bias_mc_error", "rmse", "rmse_mc_error", "variance"),
    *("fallback_rate", "fallback_rate_mc_error", "coverage", "interval_length", "power"),
)


class Grid:
    """An entry goes to the function that makes the population if that takes it, and is otherwise an option."""

    def __init__(self, make_population: Callable[..., Population], entries: Mapping[str, Iterable[object]]) -> None:
        if not callable(make_population):
            raise InputError("A sweep needs a function that makes each population, such as lambda: population.")
        self.entries = {name: _checked_values(name, values) for name, values in entries.items()}
        if math.prod(map(len, self.entries.values())) > MOST_GRID_POINTS:
            raise InputError(f"The grid has more than {MOST_GRID_POINTS:,} points. Give its entries fewer values.")
        self._make_population = make_population
        self._signature = _signature_of(make_population)
        self._for_population = [name for name in self.entries if self._is_for_population(name)]
        self._last: tuple[Point, Population] | None = None
        try:
            self._signature.bind(**dict.fromkeys(self._for_population))
        except TypeError as error:
            raise InputError(
                f"The grid does not fit the function that makes the population ({error}). An entry must be one of its "
                f"arguments, or one of: {', '.join(DESIGN_OPTIONS + ANALYSIS_OPTIONS)}."
            ) from None

    def _is_for_population(self, name: str) -> bool:
        prefix, _, option = str(name).rpartition(".")
        if option in _PREFIXES.get(prefix, ()):
            return False
        parameters = self._signature.parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        return takes_any or name in parameters or name not in DESIGN_OPTIONS + ANALYSIS_OPTIONS

    @property
    def points(self) -> list[Point]:
        """The last entry changes fastest."""
        return [dict(zip(self.entries, values, strict=True)) for values in itertools.product(*self.entries.values())]

    def population(self, point: Point) -> Population:
        """Points that differ only in options share one."""
        arguments = {name: point[name] for name in self._for_population}
        if self._last and all(value is self._last[0][name] for name, value in arguments.items()):
            return self._last[1]
        self._last = None  # so that two are never held at once
        try:
            population = self._make_population(**arguments)
        except TypeError as error:
            # A function of **keywords may hand them on to one that does not take the option.
            refused = [name for name in self._in_doubt() if f"unexpected keyword argument '{name}'" in str(error)]
            if not refused:
                raise
            self._for_population.remove(refused[0])
            return self.population(point)
        self._last = arguments, population
        return population

    def design(self, design: Design, point: Point) -> Design:
        """With the point's options. A design that does not rerandomize takes only those that shape it."""
        options = self._options(point, DESIGN_OPTIONS)
        if design.scheme is not None and design.has_own_rule:
            options = {name: value for name, value in options.items() if name in options_of(design.scheme)}
        elif design.balance is None:
            options = {name: value for name, value in options.items() if name in _OF_AN_UNBALANCED_DESIGN}
        if "acceptance" in options or "threshold" in options:
            options = {"acceptance": None, "threshold": None} | options
        return replace(design, **options)

    def analysis(self, point: Point) -> dict[str, Any]:
        return self._options(point, ANALYSIS_OPTIONS)

    def _options(self, point: Point, known: tuple[str, ...]) -> dict[str, Any]:
        options = {name.rpartition(".")[2]: value for name, value in point.items() if name not in self._for_population}
        return {name: value for name, value in options.items() if name in known}

    def longest(self, point: Point, periods: int) -> int:
        """The most periods that a point is likely to have, if this one has `periods`."""
        for name in sorted(self._for_population, key=lambda name: name != "periods"):
            values = self.entries[name]
            if all(isinstance(value, Integral) for value in values) and point[name] == periods:
                return int(max(values))
        return periods

    def _in_doubt(self) -> list[str]:
        """The options that the function takes only among its **keywords."""
        options = [name for name in self._for_population if name in DESIGN_OPTIONS + ANALYSIS_OPTIONS]
        return [name for name in options if name not in self._signature.parameters]

    def cautions(self) -> list[str]:
        return [
            f"The grid's entry {some([name])} went to the function that makes the population, which takes any keyword. "
            f"To vary the option of that name, call the entry '{'design' if name in DESIGN_OPTIONS else 'analysis'}"
            f".{name}'."
            for name in self._in_doubt()
        ]


def _checked_values(name: str, values: Iterable[object]) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"The grid's entry {name!r} is a single value. Put it in a list.")
    if name in _TAKEN:
        raise InputError(f"The grid's entry {name!r} has the name of a result column. Rename it.")
    return list(itertools.islice(values, MOST_GRID_POINTS + 1))


def _signature_of(function: Callable[..., Population]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:
        return inspect.signature(lambda **keywords: None)
