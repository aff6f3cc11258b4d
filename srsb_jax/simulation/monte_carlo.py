"""Figures of a Monte Carlo run, each with its standard error. A replication whose value is NaN is left out."""

from typing import NamedTuple

import numpy as np


class Figure(NamedTuple):
    """What the replications give, and its standard deviation from one seed to the next."""

    value: float
    mc_error: float

    def named(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_mc_error": self.mc_error}


def mean(values: np.ndarray) -> Figure:
    """With the error s / sqrt(n), which is undefined for a single value or an infinite mean."""
    values = _defined(values)
    if not len(values):
        return Figure(np.nan, np.nan)
    with np.errstate(invalid="ignore"):
        average = float(values.mean())
    if len(values) == 1 or not np.isfinite(average):
        return Figure(average, np.nan)
    return Figure(average, float(values.std(ddof=1) / np.sqrt(len(values))))


def rate_by_sample(events: np.ndarray, in_group: np.ndarray, is_known: np.ndarray) -> Figure:
    """The share of `events`, when in one group of the replications they are known only for a random part."""
    if not is_known.any() or is_known[in_group].all():
        return mean(events)
    within = events[is_known].mean()
    rate = np.where(in_group, within, events).mean()
    of_sampling = in_group.mean() ** 2 * within * (1 - within) * (1 / is_known.sum() - 1 / in_group.sum())
    return Figure(float(rate), float(np.sqrt(rate * (1 - rate) / len(events) + of_sampling)))


def variance(values: np.ndarray) -> Figure:
    """The mean squared deviation."""
    with np.errstate(invalid="ignore"):
        return mean(np.square(values - mean(values).value))


def root(square: Figure) -> Figure:
    """By the delta method: the error of sqrt(x) is that of x over 2 sqrt(x)."""
    value = float(np.sqrt(square.value))
    if value == 0:
        return Figure(0.0, 0.0)
    return Figure(value, square.mc_error / (2 * value))


def root_mean_square(values: np.ndarray) -> Figure:
    return root(mean(np.square(values)))


def gain(baseline: np.ndarray, errors: np.ndarray) -> Figure:
    """The RMSE of the `baseline` errors over that of these.

    Runs on one seed share their populations and some candidates, so the error is that of pairs: with squared errors
    a and b, whose means are A and B, it is gain / 2 times the error of the mean of a / A - b / B.
    """
    above, below = (root_mean_square(each).value for each in (baseline, errors))
    if not below:
        return Figure(np.nan, np.nan)
    if not above:
        return Figure(0.0, 0.0)
    differences = _influence(np.square(baseline / above)) - _influence(np.square(errors / below))
    return Figure(above / below, above / below * mean(differences).mc_error / 2)


def _influence(shares: np.ndarray) -> np.ndarray:
    """What each replication adds to the mean of `shares`, which is 1. An undefined one adds nothing."""
    return np.nan_to_num(shares - 1) * len(shares) / len(_defined(shares))


def _defined(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, float)
    undefined = np.isnan(values)
    return values[~undefined] if undefined.any() else values
