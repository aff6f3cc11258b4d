"""A cap on the outcome of each row, so that a few huge events do not decide an experiment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.data.metric import read_amount
from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.values.periods import Label


class OutcomeRows(NamedTuple):
    """The outcome as the table's rows have it, before any are added up. The arrays have an entry for each row."""

    units: Sequence[str]
    periods: Sequence[Label]
    unit_index: np.ndarray
    period_index: np.ndarray
    values: np.ndarray

    def among(self, units: Sequence[str], periods: Sequence[Label]) -> "OutcomeRows":
        """Those that have a value and lie in these `units` and `periods`, and numbered by them."""
        unit_index = pd.Index(units).get_indexer(pd.Index(self.units))[self.unit_index]
        places = {label: place for place, label in enumerate(periods)}
        period_index = np.array([places.get(label, -1) for label in self.periods])[self.period_index]
        kept = (unit_index >= 0) & (period_index >= 0) & ~np.isnan(self.values)
        return OutcomeRows(units, periods, unit_index[kept], period_index[kept], self.values[kept])

    def capped(self, outcomes: np.ndarray, cap: float, are_means: bool) -> tuple[np.ndarray, np.ndarray]:
        """The `outcomes[unit, period]` of these rows after the cap, and what it took off them."""
        cells = np.ravel_multi_index((self.unit_index, self.period_index), outcomes.shape)

        def by_cell(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(cells, values, outcomes.size).reshape(outcomes.shape)

        divisor = np.maximum(by_cell(None), 1) if are_means else 1
        excess = by_cell(np.maximum(self.values - cap, 0)) / divisor
        return np.where(excess > 0, by_cell(np.minimum(self.values, cap)) / divisor, outcomes), excess

    def note(self, name: str, cap: float) -> str:
        over = counted((self.values > cap).sum(), "row")
        return f"Capped {some([name])} at {cap:,.6g} in {over} of {len(self.values):,}."


def cap_of(rows: OutcomeRows, cap: float | str, history: int) -> float:
    """Its value. A quantile is that of the first `history` periods, which treatment cannot have moved."""
    size, is_quantile = read_amount("cap", cap)
    if is_quantile:
        earlier = rows.values[rows.period_index < history]
        if not len(earlier):
            raise InputError(
                f"A cap of {cap} is a quantile of the periods before the experiment, and the table has none. Add some, "
                "or give `cap` a value."
            )
        size = float(np.quantile(earlier, size))
    not_zero = rows.values[rows.values != 0]
    if 2 * (not_zero > size).sum() > len(not_zero):
        raise InputError(
            f"A cap of {size:,.6g} would cut most of the values that are not zero. Give a higher `cap`. A quantile is "
            "written as a percentage, like 99.9%."
        )
    return size
