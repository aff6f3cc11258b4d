"""A made-up marketplace, for trying the commands without a file."""

import datetime

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data import limits
from srsb_jax.data.panel import Columns, Panel
from srsb_jax.samplers.seeds import generator


def marketplace(units: int = 80, periods: int = 57, *, seed: Seed = 0) -> Panel:
    """Daily sales of geos of uneven size, each with its own weekly season, trend and persistent noise.

    Args:
        units, periods: how many geos and days.
        seed: an int or a JAX key.
    """
    units = validate.whole("units", units, 2)
    periods = validate.whole("periods", periods, 1)
    limits.check_generated(units, periods)
    random = generator(seed)
    day = np.arange(periods)
    size = random.lognormal(np.log(1000), 0.8, (units, 1))
    season = random.normal(0.15, 0.05, (units, 1)) * np.sin(2 * np.pi * (day - 3) / 7)
    trend = random.normal(0.1, 0.05, (units, 1)) * np.log1p(day / 60)
    noise = random.normal(0, 0.05, (units, periods))
    for period in range(1, periods):  # loading SciPy's filter would take the demo longer
        noise[:, period] += 0.6 * noise[:, period - 1]
    return Panel(
        np.round(size * np.exp(season + trend + noise), 2),
        units=[f"geo-{unit + 1:0{len(str(units))}}" for unit in range(units)],
        periods=[datetime.date(2025, 1, 6) + datetime.timedelta(days) for days in range(periods)],
        columns=Columns("geo", "date", "sales"),
    )
