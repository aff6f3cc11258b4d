"""What treating every unit would have added, over the units and periods that were measured."""

from typing import NamedTuple

import numpy as np

from srsb_jax.estimators.variance import average, cosine_error
from srsb_jax.inference.observed import Observed
from srsb_jax.output.figures import Interval
from srsb_jax.simulation.imputing import counted_cells


class Total(NamedTuple):
    """`periods` is how many it covers."""

    effect: float
    interval: Interval
    periods: int


def launch_total(observed: Observed, arm: int, interval: Interval) -> Total:
    """Each draw's estimate times the values that it measured, with the `interval` of the estimate scaled to match."""
    estimand = observed.estimand
    estimates = observed.series.estimates[arm, 0]
    periods = len(observed.panel.periods)
    present = counted_cells(observed.panel, estimand).sum(0) * estimand.measured(periods)
    starts = np.arange(0, periods, estimand.hold)
    draws = estimand.places(periods) // estimand.hold
    has_estimate = np.isfinite(estimates)
    lengths = np.add.reduceat((present > 0).astype(int), starts)[draws] * has_estimate
    cells = np.add.reduceat(present, starts)[draws] * has_estimate
    is_ratio = observed.series.numerator is not None and not observed.estimator.method.of_numerator
    if is_ratio or not estimand.is_launch_effect or not cells.any():
        return Total(np.nan, (np.nan, np.nan), int(lengths.sum()))

    # A draw's deviation from the estimate is already weighted by its length over the mean length.
    estimate = float(average(estimates))
    weights = cells / np.maximum(lengths, 1) * lengths.sum()
    deviations = (estimates - estimate) * weights
    total = estimate * cells.sum() + float(average(deviations))
    of_total, of_estimate = cosine_error(np.stack([deviations, estimates]), estimand.dependent).value
    scale = of_total / of_estimate if of_estimate > 1e-9 * abs(estimate) else cells.sum()
    lower, upper = (float(total + (end - estimate) * scale) for end in interval)
    return Total(float(total), (lower, upper), int(lengths.sum()))
