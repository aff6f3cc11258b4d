"""The strip search under strata, arms and shares, against enumeration and the distances in plain NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.data.units import Strata
from srsb_jax.design.balancing import Window
from srsb_jax.design.slot_distances import slot_distances
from srsb_jax.design.variables import Variables
from srsb_jax.kernels.building import build_for_one_draw
from srsb_jax.samplers.candidates.one_deal import Deal, one_deal
from srsb_jax.schemes import slots as scheme
from srsb_jax.schemes.batch import Address, Setting, Sharing, Split
from srsb_jax.simulation.simulate import trial_of
from tests.helpers import ALARM, assert_follows, assert_rate, rows
from tests.samplers.test_strips import bits

pytestmark = pytest.mark.repeated
RANDOM = np.random.default_rng(0)


def deals(sizes, words, count, accelerator=False):
    """`(count, 32 * words)`: each bit's group, and the cells' first bits."""
    deal = jax.tree.map(lambda part: part[0], Deal.of(np.array([sizes]), words))
    one = jax.vmap(lambda number: one_deal(jnp.uint32([3, 4]), number, deal, accelerator))
    return bits(jax.jit(one)(np.arange(count, dtype=np.uint32))).sum(1), 32 * deal.edges


def test_a_deal_is_uniform_within_its_cells():
    drawn, _ = deals([[1, 2, 1], [2, 0, 1]], 4, 20_000)
    by_cell = (set(itertools.permutations(groups)) for groups in ((0, 1, 1, 2), (0, 0, 2)))
    splits = [first + second for first, second in itertools.product(*by_cell)]
    assert_follows(rows(drawn[:, [0, 1, 2, 3, 32, 33, 34]]), dict.fromkeys(splits, 1 / len(splits)))
    assert drawn.sum() == 6 * len(drawn)


def test_a_deal_of_many_units_has_the_exact_sizes():
    sizes = [[45_001, 5_003], [576, 64], [9_000, 999]]
    drawn, starts = deals(sizes, 1900, 50)
    assert (np.add.reduceat(drawn, starts[:-1], axis=1) == np.array(sizes)[:, 1]).all()
    assert np.array_equal(deals(sizes, 1900, 50, accelerator=True)[0], drawn)  # whose rounds have more aims


def whitened_within(values, strata):
    """With a variance of 1, on the degrees of freedom that the strata leave."""
    centred = values - np.array([values[strata == code].mean(0) for code in range(strata.max() + 1)])[strata]
    root = np.linalg.cholesky(centred.T @ centred / (len(values) - strata.max()))
    return centred @ np.linalg.inv(root).T


def distances_between_arms(values, strata, assignments):
    """The sum over arms of n |mean - overall mean|**2, of means that weigh the strata by their size."""
    values = whitened_within(values, strata)
    members = [strata == code for code in range(strata.max() + 1)]
    in_arm = np.array([assignments == arm for arm in range(assignments.max() + 1)], np.float32)
    means = sum(own.mean() * (in_arm[..., own] @ values[own]) / in_arm[..., own].sum(-1)[..., None] for own in members)
    sizes = in_arm.sum(-1)[..., None]
    return (sizes * np.square(means - (sizes * means).sum(0) / len(values))).sum((0, 2))


def assert_truncated_chi_squared(distances, dimensions):
    shares = stats.chi2.cdf(distances, dimensions) / 0.01
    assert shares.max() < 1.002
    assert stats.kstest(shares, "uniform").pvalue > ALARM


def assert_each_unit_has_its_share(assignments, shares, strata, most=6):
    for arm, share in enumerate(shares):
        scores = ((assignments == arm).mean(0) - share) / np.sqrt(share * (1 - share) / len(assignments))
        assert np.abs(scores).max() < most
        assert scores.var() == pytest.approx(1, abs=0.1)
        for code in range(strata.max() + 1):
            assert np.abs((assignments[:, strata == code] == arm).sum(1) - share * (strata == code).sum()).max() <= 1


@pytest.mark.parametrize(
    ("arms", "count"), [(2, 3), pytest.param(3, 1, marks=pytest.mark.slow), pytest.param(3, 2, marks=pytest.mark.slow)]
)
def test_equal_arms_have_the_law_of_plain_rejection(arms, count):
    """The strata are uneven, sorted, far apart, and differ in their spread."""
    strata = np.searchsorted([640, 3001][: count - 1], np.arange(10_007), "right")
    values = np.sort(RANDOM.normal(size=(10_007, 2)), axis=0) * [1, 0] + RANDOM.normal(size=(10_007, 2)) * [0, 1]
    values = values * (3 - strata[:, None]) + 100 * strata[:, None]
    drawn = srsb.draw(srsb.Design(arms=arms), values, size=1024, strata=strata.tolist())
    distances = distances_between_arms(values, strata, drawn.assignment)
    assert_truncated_chi_squared(distances, 2 * (arms - 1))
    assert drawn.distance == pytest.approx(distances, abs=1e-3)
    assert_each_unit_has_its_share(drawn.assignment, [1 / arms] * arms, strata)
    assert drawn.accepted.all()
    assert drawn.overflow <= 1e-4


@pytest.mark.slow
def test_each_block_of_three_arms_is_split_and_balanced():
    values, previous = RANDOM.normal(size=(28_001, 1)), RANDOM.permutation(28_001) % 3
    drawn = srsb.draw(srsb.Design(arms=3, blocked=True), values, previous, size=512).assignment
    for block in (previous == arm for arm in range(3)):
        strata = np.zeros(block.sum(), int)
        assert_truncated_chi_squared(distances_between_arms(values[block], strata, drawn[:, block]), 2)
        assert_each_unit_has_its_share(drawn[:, block], [1 / 3] * 3, strata)


@pytest.mark.slow
def test_unequal_shares_are_balanced_as_by_the_other_search_although_one_unit_is_large():
    values, strata = RANDOM.normal(size=(17_003, 2)), np.arange(17_003) % 3 // 2
    values[5, 0] = 0.5 * np.sqrt(len(values))  # a fifth of the variance, which leaves with its slot
    design = srsb.Design(shares=(0.5, 0.25, 0.25), acceptance=0.05)
    strips, plain = (
        srsb.draw(design, values, size=size, strata=strata.tolist(), independent=independent)
        for size, independent in ((2048, False), (256, True))
    )
    assert stats.ks_2samp(strips.distance, plain.distance).pvalue > ALARM
    assert_each_unit_has_its_share(strips.assignment, design.shares, strata)
    assert_rate((strips.assignment[:, 5] == 1).mean(), 0.25, 2048)
    assert strips.overflow <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "strata", "design"),
    [(4003, 2, {"shares": (0.8, 0.2), "blocked": True}), (6500, 1, {"shares": (0.92, 0.04, 0.04), "blocked": False})],
    ids=["blocked", "two levels"],
)
def test_every_cut_of_unequal_shares_has_the_law_of_plain_rejection(monkeypatch, units, strata, design):
    """The blocks lie far apart, and do not go evenly into the slots."""
    design = srsb.Design(**design)
    slots = round(1 / min(design.shares))
    random = np.random.default_rng(4)
    codes, blocks = np.arange(units) % strata, random.permutation(units) % slots * design.blocked
    values = random.normal(size=(units, 2)) + 0.2 * blocks[:, None]
    monkeypatch.setattr(scheme, "_changes", lambda arms, _: jnp.indices(arms.shape, "i4")[1])
    drawn = drawn_slots(design, values, codes, blocks, 256)
    distances = [slot_distances(design, values.T, 2, Strata.of(codes), blocks, each) for each in drawn]
    for of_one_cut in np.transpose(distances)[[0, 1, -1]]:
        assert stats.kstest(stats.chi2.cdf(of_one_cut, 2) / 0.01, "uniform").pvalue > ALARM
    assert np.max(distances) < 1.002 * stats.chi2.ppf(0.01, 2)
    for cell in np.unique(codes + strata * blocks):
        assert max(np.ptp(np.bincount(each[codes + strata * blocks == cell])) for each in drawn) <= 1


@pytest.mark.slow
def test_a_small_share_of_many_units_is_balanced_and_exact():
    values = np.sort(RANDOM.lognormal(size=(13_001, 1)), axis=0)
    drawn = srsb.draw(srsb.Design(shares=(0.98, 0.02)), values, size=2048)
    assert_each_unit_has_its_share(drawn.assignment, (0.98, 0.02), np.zeros(13_001, int), most=7)
    assert_rate(drawn.assignment[:, -20:].mean(), 0.02, 20 * 2048)
    assert np.median(distances_between_arms(values, np.zeros(13_001, int), drawn.assignment)) < stats.chi2.ppf(0.01, 1)
    assert drawn.overflow <= 1e-4


@pytest.mark.slow
def test_complete_randomization_is_uniform_within_strata():
    values, strata = np.sort(RANDOM.normal(size=(2503, 1)), axis=0), np.arange(2503) // 1500
    drawn = srsb.draw(srsb.Design.named("complete", shares=(0.75, 0.25)), values, size=2048, strata=strata.tolist())
    assert_each_unit_has_its_share(drawn.assignment, (0.75, 0.25), strata)
    assert stats.kstest(distances_between_arms(values, strata, drawn.assignment), "chi2", (1,)).pvalue > ALARM
    assert drawn.accepted.all()


def drawn_slots(design, values, codes, blocks, count):
    """`(count, units)`, from the second period of a scheme that has these `blocks` as its last slots."""
    previous = blocks if design.blocked else None
    setting = Setting(
        len(values),
        2,
        Window(outcomes=0, treatments=0, covariates=1, delay=0),
        Strata.of(codes),
        Sharing.SEPARATE,
        previous,
    )
    built = build_for_one_draw(design, setting, srsb.Lags())
    kernel = built.kernel
    assert kernel.search.sampler.halves_by_itself
    address = Address(np.uint32([1, 2]), np.arange(count, dtype=np.uint32), np.ones(count, bool), np.int32(1))
    variables = Variables(jnp.zeros((count, 0, len(values))), jnp.asarray(values.T))
    last = Split(None, np.tile(blocks, (count, 1)).astype(np.int32))
    draw = jax.jit(lambda parameters: kernel.scheme.draw(kernel.search, parameters, address, variables, last))
    return np.asarray(draw(built.parameters)[0].slots)


def market(units, strata=0):
    random = np.random.default_rng(units)
    labels = (np.arange(units) % strata).tolist() if strata else None
    panel = srsb.Panel(100 + random.normal(size=(units, 6)).cumsum(1), strata=labels)
    return srsb.Population.from_panel(panel.window(2), effect="1%")


@pytest.mark.parametrize(
    ("units", "strata", "design", "is_served"),
    [
        (2000, 4, {}, True),
        (2000, 17, {}, False),
        (2000, 0, {"arms": 3}, True),
        (2000, 0, {"arms": 3, "blocked": True}, False),
        (2000, 0, {"arms": 3, "max_draws": 50}, False),
        (2000, 0, {"shares": (0.8, 0.2), "blocked": True}, True),
        (25_600, 0, {"shares": (0.99, 0.01)}, True),
        (25_000, 0, {"shares": (0.99, 0.01)}, False),
    ],
)
def test_it_serves_where_every_group_is_large(units, strata, design, is_served):
    assert trial_of(market(units, strata), srsb.Design(**design)).job().has_many_units == is_served


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "analysis"),
    [({"blocked": True}, {"carryover": 1}), ({"crossovers": 1}, {"adjust": True}), ({"shares": (2 / 3, 1 / 3)}, {})],
    ids=["blocked", "crossover", "shares"],
)
def test_a_simulation_is_analyzed_and_depends_neither_on_the_chunks_nor_on_the_order(design, analysis):
    population, design = market(16_411, 3), srsb.Design(**design)
    assert trial_of(population, design).job().has_many_units
    kept = srsb.simulate(population, design, replications=5, keep_paths=True, **analysis)
    mixed = srsb.simulate(population, design, replications=5, compute=srsb.Compute(chunk_size=2), **analysis)
    assert mixed.estimates == pytest.approx(kept.estimates, abs=1e-5)
    result = srsb.analyze(population.panel(kept.assignments[3]), design, draws=19, **analysis)
    assert result.estimate == pytest.approx(kept.estimates[3], abs=1e-5)
    assert result.fallback_rate == 0
