"""Shares that change over time, in simulations, the kernel and tables from elsewhere."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from srsb_jax.design.phases import phases_of
from tests.helpers import assert_follows, assert_rate, rows

UNITS, PERIODS = 50, 12
COUNTS = np.repeat([2, 10, 25], 4)
RAMP = srsb.Design.named("complete", shares=(0.96, 0.04), phases={4: (0.8, 0.2), 8: (0.5, 0.5)})


def table(counts, seed=0, effects=(0, 3.0)):
    """`counts[period, arm after control]` units are drawn in NumPy, while the outcomes triple."""
    random = np.random.default_rng(seed)
    counts = np.reshape(counts, (PERIODS, -1))
    columns = [np.repeat(np.arange(len(effects)), [UNITS - row.sum(), *row]) for row in counts]
    arms = random.permuted(np.array(columns), axis=1).T
    return srsb.Panel(np.linspace(100, 300, PERIODS) + random.normal(size=arms.shape) + np.array(effects)[arms], arms)


def differences(panel, arm=1, other=0):
    means = [np.ma.array(panel.outcomes, mask=panel.assignments != each).mean(0) for each in (arm, other)]
    return (means[0] - means[1]).filled(np.nan)


@pytest.mark.parametrize("design", [RAMP, "complete"])
def test_a_ramp_is_stated_or_found_and_each_period_weighs_by_its_shares(design):
    panel = table(COUNTS)
    result = srsb.analyze(panel, design, draws=19)
    weights, by_period = COUNTS * (UNITS - COUNTS), differences(panel)
    assert result.design == RAMP
    assert result.estimate == pytest.approx(np.average(by_period, weights=weights))
    assert result.period_estimates == pytest.approx(by_period)
    assert result.period_weights == pytest.approx(weights / weights.sum())
    assert result.std_error == pytest.approx(stats.sem((by_period - result.estimate) * weights / weights.mean()))
    assert result.total_effect == pytest.approx(UNITS * by_period.sum())
    assert [each.estimate for each in result.slices["phase"]] == pytest.approx(by_period.reshape(3, 4).mean(1))


def test_a_dropped_arm_is_judged_and_compared_where_it_ran():
    panel = table([[10, 10]] * 7 + [[25, 0]] * 5, effects=(0, 3.0, 3.0))
    panel = replace(panel, outcomes=panel.outcomes + 9.0 * (panel.assignments == 1) * (np.arange(PERIODS) >= 7))
    result = srsb.analyze(panel, srsb.Design.named("complete", arms=3), draws=19)
    assert result.design.schedule == ((0, (0.6, 0.2, 0.2)), (7, (0.5, 0.5, 0.0)))
    test = stats.ttest_1samp(differences(panel, 2)[:7], 0).confidence_interval()
    assert result.arms["2"].interval == pytest.approx(tuple(test))
    assert result.versus(1, 2).estimate == pytest.approx(differences(panel, 1, 2)[:7].mean())
    assert "Arm '2' is judged on the 7 periods in which it ran" in result.headline()


@pytest.mark.parametrize(
    ("counts", "design"),
    [
        ([25] * 5 + [15] * 2 + [25] * 5, "complete"),  # an outage
        ([25] * 6 + [22] * 6, "complete"),  # three units stop complying
        ([2] * 11 + [25], "complete"),
        (COUNTS, replace(RAMP, shares=(0.9, 0.1), phases=())),
        (COUNTS, replace(RAMP, phases={5: (0.8, 0.2), 8: (0.5, 0.5)})),
    ],
)
def test_sizes_that_are_not_plainly_those_phases_are_refused(counts, design):
    with pytest.raises(srsb.InputError, match="cannot have produced"):
        srsb.analyze(table(counts), design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phases": {0: (0.8, 0.2)}}, "first period"),
        ({"phases": {3: (0, 1)}}, "nothing to compare"),
        ({"phases": {3: (0.5, 0.3, 0.2)}}, "2 arms and 3 shares"),
        ({"phases": {3: (80, 20)}}, "adding up to 1"),
        ({"phases": (0.8, 0.2)}, "by their first period"),
        ({"phases": {3: (0.8, 0.2)}, "crossovers": 1}, "equal shares"),
    ],
)
def test_bad_phases_are_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Design(**options)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 5), st.dictionaries(st.integers(1, 30), st.sampled_from([(2, 1, 1), (2, 0, 2), (3, 1, 0)])))
def test_each_period_lies_in_the_phase_that_was_last_stated_before_its_draw(hold, quarters):
    stated = {first: tuple(each / 4 for each in own) for first, own in quarters.items()}
    design = srsb.Design(arms=3, hold=hold, phases=stated)
    assert srsb.Design.from_dict(design.to_dict()) == design
    for phase in phases_of(design, 12):
        for period in range(40)[phase.periods]:
            earlier = [first for first in stated if first <= period - period % hold]
            assert phase.shares == (stated[max(earlier)] if earlier else (1 / 3,) * 3)


@pytest.mark.slow
def test_the_draws_of_two_phases_are_uniform_and_independent_and_the_estimate_is_unbiased():
    outcomes = np.random.default_rng(0).normal(size=(4, 2, 2)) * [1, 3]
    design = srsb.Design.named("complete", shares=(0.75, 0.25), phases={1: (0.5, 0.5)})
    run = srsb.simulate(srsb.Population.from_table(outcomes), design, replications=6000, keep_paths=True)
    splits = [set(itertools.permutations(each)) for each in ([0, 0, 0, 1], [0, 0, 1, 1])]
    paths = [first + second for first, second in itertools.product(*splits)]
    assert_follows(rows(run.assignments.swapaxes(1, 2).reshape(-1, 8)), dict.fromkeys(paths, 1 / len(paths)))
    _, one_of_each = np.unique(run.assignments.reshape(-1, 8), axis=0, return_index=True)
    truth = np.average((outcomes[..., 1] - outcomes[..., 0]).mean(0), weights=[3 / 16, 1 / 4])
    assert run.estimates[one_of_each].mean() == pytest.approx(truth, abs=1e-5) == run.truth


@pytest.mark.slow
def test_the_exact_test_and_the_sequential_interval_hold_under_a_blocked_ramp():
    market = srsb.populations.marketplace(41, 1 + PERIODS).window(1)
    design = srsb.Design(blocked=True, acceptance=0.2, shares=(0.9, 0.1), phases={3: (0.75, 0.25), 6: (0.5, 0.5)})
    options = {"replications": 1000, "method": "randomization", "draws": 19, "sequential": True, "keep_paths": True}
    run = srsb.simulate(srsb.Population.from_panel(market), design, **options)
    assert_rate(run.power, 0.05, 1000)
    assert run.sequential_error_rate < 0.05
    stayed = (run.assignments[..., 1:] & run.assignments[..., :-1]).sum(1)
    assert np.ptp(stayed[:, 6:]) <= 2 < np.ptp(stayed[:, 5])  # blocked, but for the phase's first draw


@pytest.mark.slow
def test_the_kernel_goes_through_the_phases_under_vmap():
    kernel = srsb.kernel(srsb.Design(arms=3, acceptance=0.5, phases={2: (0.75, 0, 0.25)}))
    history = np.random.default_rng(0).normal(size=(12, 1))

    def experiment(key):
        def period(state, _):
            state, arms, _ = kernel.assign(key, state)
            return kernel.observe(state, history[:, 0]), jax.numpy.bincount(arms, length=3)

        return jax.lax.scan(period, kernel.init(history), length=4)[1]

    sizes = jax.jit(jax.vmap(experiment))(jax.random.split(jax.random.key(0), 3))
    assert (np.asarray(sizes) == [[4, 4, 4]] * 2 + [[9, 0, 3]] * 2).all()
