"""Simulated shops under complete randomization, drawn in NumPy. All have one shape, and so share a compiled program."""

import datetime

import numpy as np

import srsb_jax as srsb
from srsb_jax.data.panel import Columns

UNITS, HISTORY, PERIODS = 42, 7, 28
DAYS = [datetime.date(2025, 1, 6) + datetime.timedelta(day) for day in range(PERIODS)]
REGIONS = np.array(["north", "south", "west"]).repeat([10, 14, 18])
LATE = srsb.Metric("late", per="orders", better="lower", margin="3%")


def shops(seed=0, *, sales=0.0, orders=0.0, late=0.0, arms=2, noise=0.02):
    """Each lift is a share. That of `late` is on the rate. They may vary by unit and period, or be a list by arm."""
    random = np.random.default_rng(seed)
    drawn = random.permuted(np.tile(np.arange(UNITS) % arms, (PERIODS, 1)), axis=1).T
    everywhen = np.pad(drawn, ((0, 0), (HISTORY, 0)))

    def column(level, lift):
        by_arm = [0, *(lift if isinstance(lift, list) else [lift] * (arms - 1))]
        lifts = np.choose(drawn, [np.broadcast_to(each, drawn.shape) for each in by_arm])
        return level * random.lognormal(0, noise, everywhen.shape) * (1 + np.pad(lifts, ((0, 0), (HISTORY, 0))))

    size = random.lognormal(0, noise, (UNITS, 1))
    sold, ordered = column(1000 * size, sales), column(100 * size, orders)
    return srsb.Panel(
        sold[:, HISTORY:],
        drawn,
        history=sold[:, :HISTORY],
        periods=DAYS,
        columns=Columns(outcome="sales"),
        metrics={"orders": ordered, "late": ordered * column(0.1, late)},
    )


def analyzed(panel, arms=2, **options):
    return srsb.analyze(panel, srsb.Design.named("complete", arms=arms), **{"draws": 99} | options)


def by_period(values, assignments, arm=1, other=0):
    """The differences between two arms' means."""
    means = [(values * (assignments == each)).sum(0) / (assignments == each).sum(0) for each in (arm, other)]
    return means[0] - means[1]
