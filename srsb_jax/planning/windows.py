"""The stretches of data that a planned experiment is replayed on."""

import numpy as np

from srsb_jax.panel import Panel
from srsb_jax.populations.factors import FactorModel, back_and_forth

WINDOWS = 8


def windows(panel: Panel, periods: int, warmup: int) -> tuple[list[Panel], str]:
    """Evenly spaced windows, each with the periods before it as history, and where they come from."""
    available = len(panel.periods)
    if warmup + periods <= available:
        starts = np.unique(np.linspace(warmup, available - periods, WINDOWS).round().astype(int))
        # Starts a whole number of weeks apart would all open on one weekday.
        if len(starts) > 2 and not (np.diff(starts) % 7).any():
            starts[1:] -= np.arange(1, len(starts)) % 7
        return [panel.window(start, start + periods) for start in starts.tolist()], "history"
    model = FactorModel.fit(panel, pooled=False)
    total = warmup + periods
    covariates = None if panel.covariates is None else panel.covariates[:, back_and_forth(available, total)]
    # The windows are the same under every seed, like those of the history.
    samples = [Panel(model.sample(total, seed=index), covariates=covariates) for index in range(WINDOWS)]
    return [sample.window(warmup) for sample in samples], "factor model"
