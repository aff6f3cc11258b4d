"""The stretches of data that a planned experiment is replayed on."""

from dataclasses import replace

import numpy as np

from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError, counted
from srsb_jax.populations.factors import FactorModel, back_and_forth

WINDOWS = 8


def without_idle_ends(panel: Panel) -> tuple[Panel, list[str]]:
    """Periods of all zeros before a launch or after the data end have no noise, and would promise too much."""
    active = np.flatnonzero(panel.outcomes.any(0))
    if not len(active):
        raise InputError("Every outcome is zero. Choose another column with `outcome`.")
    start = int(active[0])
    stop = int(active[-1]) + 1
    if not (idle := len(panel.periods) - (stop - start)):
        return panel, []
    kept = panel.window(start, stop)
    return replace(kept.without_history() if start else kept, balanced=None), [
        f"Skipped {counted(idle, 'period')} in which every outcome is zero, and used {kept.periods[0]} to "
        f"{kept.periods[-1]}."
    ]


def usable(candidates: list[Panel], relative: bool) -> tuple[list[Panel], list[str]]:
    """Without the windows that lie in an outage, or that have no positive mean to take a percentage of."""
    shares = np.array([window.outcomes.any(0).mean() for window in candidates])
    means = np.array([window.outcomes.mean(0) for window in candidates])
    if relative:
        positive = np.minimum(means.mean(1), means[:, 1:].mean(1)) > 0
    else:
        positive = np.ones(len(means), bool)
    if relative and (throughout := positive & (means >= 0).all(1)).any():
        positive = throughout
    kept = positive & (shares > shares.max() / 2)
    length = len(candidates[0].periods)
    if not kept.any():
        raise InputError(
            f"A percentage needs an outcome with a positive mean, which no stretch of {length} periods has. Give the "
            "effect in the outcome's units."
        )
    if positive.all():
        cause = "are mostly zero"
    else:
        cause = "are mostly zero or have no positive mean in some period"
    note = f"Skipped {(~kept).sum()} of the {len(kept)} stretches of {length} periods, whose outcomes {cause}."
    return [window for window, keep in zip(candidates, kept, strict=True) if keep], [note] * (not kept.all())


def repeated_window(panel: Panel, periods: int, length: int) -> Panel:
    """It goes round and round the last `length` periods, and has all earlier ones as its history."""
    first = len(panel.periods) - length
    order = np.r_[:first, first + np.arange(periods) % length]
    return _reordered(panel, order).window(first)


def _reordered(panel: Panel, order: np.ndarray) -> Panel:
    """The periods in this `order`, in which they may recur."""
    panel = panel.without_history()
    counts = {name: panel.metric_counts.get(name, panel.counts) for name in panel.metrics}
    panel = panel.as_totals()
    return Panel(
        panel.outcomes[:, order],
        covariates=None if panel.covariates is None else panel.covariates[:, order],
        strata=panel.strata,
        denominators=None if panel.denominators is None else panel.denominators[:, order],
        neighbours=panel.neighbours,
        columns=panel.columns,
        metrics={name: values[:, order] for name, values in panel.metrics.items()},
        metric_counts={name: own[:, order] for name, own in counts.items() if own is not None},
        dates=[panel.periods[place] for place in order],
    )


def windows(panel: Panel, periods: int, warmup: int) -> tuple[list[Panel], str]:
    """Evenly spaced windows, each with at least `warmup` periods before it as history, and where they come from."""
    available = len(panel.periods)
    if warmup + periods <= available:
        starts = np.unique(np.linspace(warmup, available - periods, WINDOWS).round().astype(int))
        # Starts a whole number of weeks apart would all open on one weekday.
        if len(starts) > 2 and not (np.diff(starts) % 7).any():
            starts[1:] -= np.arange(1, len(starts)) % 7
        return [panel.window(start, start + periods) for start in starts.tolist()], "history"
    total = warmup + periods
    totals = panel.as_totals()
    model = FactorModel.fit(panel.as_history(), pooled=False)
    below = None
    expected = 0.0
    if totals.denominators is not None:  # the model is of the ratio's residual
        below = totals.denominators[:, back_and_forth(available, total)]
        expected = below * totals.outcomes.sum() / totals.denominators.sum()
    covariates = None
    if panel.covariates is not None:
        covariates = panel.covariates[:, back_and_forth(available, total)]
    # The windows are the same under every seed, like those of the history.
    samples = [
        Panel(
            model.sample(total, seed=index) + expected,
            covariates=covariates,
            strata=panel.strata,
            denominators=below,
            neighbours=panel.neighbours,
        )
        for index in range(WINDOWS)
    ]
    return [sample.window(warmup) for sample in samples], "factor model"
