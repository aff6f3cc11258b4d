"""Several arms, unequal shares and strata, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from srsb_jax.data.units import Strata
from srsb_jax.design.arms import cuts_of
from srsb_jax.design.slots import slots_of
from tests.helpers import assert_follows, assert_rate, rows

RANDOM = np.random.default_rng(0)


def distance(values, assignment, strata, arms):
    """Over the arms: their size times the squared norm of their mean, with strata weighed by their size."""
    groups = [strata == stratum for stratum in np.unique(strata)]
    centred = values - sum(group * values[group].mean() for group in groups)
    variance = np.square(centred).sum() / (len(values) - len(groups) + 1)
    means = np.array([sum(g.mean() * centred[g & (assignment == arm)].mean() for g in groups) for arm in range(arms)])
    sizes = np.bincount(assignment)
    return sizes @ np.square(means - sizes @ means / len(values)) / variance


def enumerated_law(values, strata, arms):
    """At an acceptance of 0.4."""
    groups = [strata != "", *(strata == stratum for stratum in set(strata))]
    acceptable = [
        each
        for each in itertools.product(range(arms), repeat=len(values))
        if all(np.ptp(np.bincount(np.array(each)[group], minlength=arms)) <= 1 for group in groups)
        and distance(values, np.array(each), strata, arms) < stats.chi2.ppf(0.4, arms - 1)
    ]
    return dict.fromkeys(acceptable, 1 / len(acceptable))


@pytest.mark.slow
@pytest.mark.parametrize(("arms", "strata"), [(3, "aaaaaaa"), (3, "ababab"), (2, "abbaabbb")])
def test_draws_follow_the_enumerated_law(arms, strata):
    strata, values = np.array(list(strata)), np.random.default_rng(1).lognormal(size=len(strata))
    design = srsb.Design(arms=arms, acceptance=0.4, max_draws=10_000)
    drawn = srsb.draw(design, values, strata=strata, size=20_000, independent=True)
    assert_follows(rows(drawn.assignment), enumerated_law(values, strata, arms))
    assert drawn.distance[0] == pytest.approx(distance(values, drawn.assignment[0], strata, arms), rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_dominant_unit_gets_exactly_its_share():
    values = np.r_[60, RANDOM.lognormal(size=52)]
    drawn = srsb.draw(srsb.Design(shares=(0.8, 0.2), acceptance=0.1), values, size=20_000, independent=True).assignment
    assert set(drawn.sum(1)) == {10, 11}
    for unit in (0, 1):
        assert_rate(drawn[:, unit].mean(), 0.2, len(drawn))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"arms": 3}, {"shares": (0.5, 0.25, 0.25)}, {"arms": 3, "hold": 2}])
def test_every_stratum_gets_its_shares_in_every_period_of_a_blocked_design(options):
    strata, design = np.repeat(list("abc"), (17, 22, 31)), srsb.Design(blocked=True, acceptance=0.2, **options)
    panel = srsb.Panel(srsb.populations.marketplace(70, 7).outcomes, strata=strata).window(1)
    population = srsb.Population.from_panel(panel, effect="5%", carryover=1)
    run = srsb.simulate(population, design, replications=64, keep_paths=True)
    for stratum, (arm, share) in itertools.product("abc", enumerate(design.arm_shares)):
        own = run.assignments[:, strata == stratum]
        assert np.abs((own == arm).sum(1) - share * own.shape[1]).max() <= 1
    result = srsb.analyze(population.panel(run.assignments[0]), design, carryover=1)
    assert [arm.estimate for arm in result.arms] == pytest.approx([arm.estimates[0] for arm in run.arms], rel=1e-3)


@given(
    st.lists(st.integers(10, 60), min_size=2, max_size=5), st.sampled_from([(0.8, 0.2), (0.3, 0.7), (0.5, 0.3, 0.2)])
)
def test_each_slot_is_given_to_an_arm_as_often_as_its_share(sizes, shares):
    strata = Strata.of(np.repeat(range(len(sizes)), sizes).tolist())
    turns = slots_of(srsb.Design(shares=shares), sum(sizes), strata).arms
    assert all(np.allclose(np.bincount(slot) / len(turns), shares) for slot in turns.T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arms": 9}, "2 to 8"),
        ({"arms": ["old", "Old"]}, "different names"),
        ({"shares": (80, 20)}, "adding up to 1"),
        ({"arms": 3, "shares": (0.8, 0.2)}, "one for each"),
        ({"arms": 3, "sampler": "swap"}, "plain halves"),
        ({"arms": 4}, "stratum 'small' has 3 units"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.draw(srsb.Design(**options), np.arange(23.0), strata=["small"] * 3 + ["large"] * 20)


@given(st.integers(2, 100))
def test_the_cuts_part_every_slot_from_every_other_once(slots):
    partings = np.zeros((slots, slots), int)
    for first, middle, end in itertools.chain(*cuts_of(slots)):
        partings[first:middle, middle:end] += 1
    assert np.array_equal(partings, np.triu(np.ones_like(partings), 1))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("shares", "independent"), [((0.96, 0.04), True), ((0.97, 0.01, 0.02), False)])
def test_a_dominant_unit_gets_exactly_a_small_share(shares, independent):
    values, strata = np.r_[60, np.random.default_rng(2).lognormal(size=330)], np.arange(331) < 120
    design = srsb.Design(shares=shares, acceptance=0.3, max_draws=10)
    with pytest.warns(srsb.SrsbWarning, match="no candidate met"):
        drawn = srsb.draw(design, values, strata=strata, size=3000, independent=independent).assignment
    for arm, share in enumerate(shares):
        for members in (strata, ~strata, strata | True):
            assert np.abs((drawn[:, members] == arm).sum(1) - share * members.sum()).max() <= 1
        for unit in (0, values.argmin(), np.abs(values - values.mean()).argmin()):
            assert_rate((drawn[:, unit] == arm).mean(), share, len(drawn))


@pytest.mark.slow
def test_a_small_share_is_balanced_as_tightly_as_a_half():
    """Its own cut leaves less than the threshold, and the earlier ones add a part of theirs."""
    values = np.random.default_rng(3).normal(size=2003)
    drawn = srsb.draw(srsb.Design(shares=(0.98, 0.02), acceptance=0.05), values, size=512).assignment
    distances = [distance(values, arms, np.zeros(2003), 2) for arms in drawn.astype(int)]
    assert np.mean(distances) < stats.chi2.ppf(0.05, 1) / 2


def test_too_few_units_for_a_share_are_told_how_many_it_takes():
    with pytest.raises(srsb.InputError, match=r"at least 50 units, not 49.*larger share"):
        srsb.draw(srsb.Design(shares=(0.98, 0.02)), np.arange(49.0))
    with pytest.raises(srsb.InputError, match=r"'small' has 49 units.*takes 50"):
        srsb.draw(srsb.Design(shares=(0.98, 0.02)), np.arange(149.0), strata=["small"] * 49 + ["large"] * 100)
