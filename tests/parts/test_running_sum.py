"""A balancing of one's own, with public names alone. The class is the recipe in docs/extending.md."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb


@dataclass(frozen=True)
class RunningSum(srsb.Balancing):
    """Each unit's total outcome so far."""

    def init(self, history):
        return history.sum(axis=1)

    def update(self, state, past):
        return state + past.outcomes[:, -1]

    def variables(self, state, past):
        return state


class LateSum(RunningSum):
    reads = srsb.Lags(delay=2)


UNITS, HISTORY, PERIODS = 23, 3, 6
UNTREATED = 50 + 10 * np.random.default_rng(0).normal(size=(UNITS, HISTORY + PERIODS))
POPULATION = srsb.Population.from_table(np.add.outer(UNTREATED[:, HISTORY:], [0, 7]), history=UNTREATED[:, :HISTORY])
THRESHOLD = stats.chi2.ppf(0.05, 1)


def distances(outcomes, assignments, delay, history=UNTREATED[:, :HISTORY]):
    """Of each period's split, on the sum of all the outcomes that were reported before it."""
    sums = np.hstack([history, outcomes]).cumsum(1)[:, HISTORY - 1 - delay :]
    return np.array(
        [
            (values[arms == 1].mean() - values[arms == 0].mean()) ** 2
            / (values.var() * (1 / (arms == 1).sum() + 1 / (arms == 0).sum()))
            for values, arms in zip(sums.T, assignments.T, strict=False)
        ]
    )


@pytest.mark.parametrize("balancing", [RunningSum(), LateSum()])
def test_every_split_is_balanced_on_the_sum_and_analyze_finds_numpy_s_distances(balancing):
    design = srsb.Design(balance=balancing, acceptance=0.05)
    run = srsb.simulate(POPULATION, design, replications=32, keep_paths=True)
    found = np.array(
        [distances(*path, balancing.reads.delay) for path in zip(run.outcomes, run.assignments, strict=True)]
    )
    assert 0.9 * THRESHOLD < found.max() < 1.001 * THRESHOLD
    result = srsb.analyze(POPULATION.panel(run.assignments[0]), design)
    assert result.distances == pytest.approx(found[0], rel=1e-6, abs=1e-12)


def test_a_further_metric_is_judged_on_the_sum_that_was_balanced():
    design = srsb.Design(balance=RunningSum(), acceptance=0.05)
    run = srsb.simulate(POPULATION, design, replications=32, keep_paths=True)
    other = np.random.default_rng(1).normal(size=(UNITS, PERIODS))
    panel = srsb.Panel(run.outcomes[0], run.assignments[0], history=UNTREATED[:, :HISTORY], metrics={"other": other})
    result = srsb.analyze(panel, design, draws=19)
    assert result.metrics["other"].distances == pytest.approx(distances(run.outcomes[0], run.assignments[0], 0))


def test_the_kernel_adds_each_period_once():
    kernel = srsb.kernel(srsb.Design(balance=RunningSum(), acceptance=0.05))
    state = kernel.init(UNTREATED[:, :HISTORY])
    columns, found = [], []
    for outcomes in UNTREATED[:, HISTORY:].T:
        state, _, _ = kernel.assign(jax.random.key(1), state)  # a draw that is thrown away
        state, arms, info = kernel.assign(jax.random.key(0), state)
        state = kernel.observe(state, outcomes)
        columns.append(arms)
        found.append(info.distance)
    assert found == pytest.approx(distances(UNTREATED[:, HISTORY:], np.transpose(columns), 0), abs=1e-5)


def test_a_sampled_population_starts_from_each_replication_s_own_history():
    population = srsb.Population.from_model(
        lambda state, assignment, period, data: (state, data[:, HISTORY + period] + assignment),
        units=UNITS,
        periods=PERIODS,
        sample=lambda key: 5 + jax.random.normal(key, UNTREATED.shape),
        history=lambda data: data[:, :HISTORY],
        carryover=0,
    )
    run = srsb.simulate(population, srsb.Design(balance=RunningSum(), acceptance=0.05), replications=4, keep_paths=True)
    assert distances(run.outcomes[3], run.assignments[3], 0, population.replication(3).history).max() < THRESHOLD


def test_mistakes_are_named():
    class Counting(RunningSum):
        def init(self, history):
            return jnp.zeros(len(history), int)

    with pytest.raises(srsb.InputError, match=r"given the state int32\[23\], and returned float32\[23\]"):
        srsb.simulate(POPULATION, srsb.Design(balance=Counting()))
    with pytest.raises(srsb.InputError, match="an instance of a Balancing"):
        srsb.Design(balance=RunningSum)
    with pytest.raises(srsb.InputError, match="cannot be stored"):
        srsb.Design.from_dict(srsb.Design(balance=RunningSum()).to_dict())
