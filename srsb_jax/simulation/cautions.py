"""Things to know about a result. Each function returns its messages, often none."""

import numpy as np

from srsb_jax.design.past import View
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job
from srsb_jax.estimators.variance import ENOUGH_PERIODS


def fallback_caution(design: Design, rate: float) -> list[str]:
    if rate <= 0.01:
        return []
    return [
        f"{design.name}: in {rate:.0%} of periods no candidate met the threshold, and the best one was used. "
        "The design then has few paths to choose from. Raise acceptance or max_draws, or balance on fewer variables."
    ]


def empty_group_caution(rate: float) -> list[str]:
    if not rate:
        return []
    return [
        f"In {rate:.2%} of periods a group to be compared was empty, and the period was left out of the estimate. "
        "A blocked design fixes the groups' sizes."
    ]


def few_periods_caution(periods: int) -> list[str]:
    if periods >= ENOUGH_PERIODS:
        return []
    return [
        f"A Wald interval relies on many periods; there are {periods}, and its coverage is established from "
        f'{ENOUGH_PERIODS}. The exact test holds at any length: use method="randomization" (--method randomization).'
    ]


def precision_caution(design: Design, job: Job) -> list[str]:
    """Lags are centred before they reach float32, but a user's function must see the data's own level."""
    lens = job.inputs.lens
    level = max(
        np.abs(lens.offsets).max() / job.scale,
        np.abs(lens.covariate_offsets / lens.covariate_gains).max(initial=0),
    )
    if not View.of(design).level or level < 1e4:
        return []
    return [
        f"The data's level is {level:.0e} times its spread across units, so the balancing function sees little "
        "of that spread. Subtract a constant from the data, or balance on Lags."
    ]
