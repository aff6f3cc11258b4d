"""The strip search, against enumeration, closed forms and the distance as the paper writes it."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from srsb_jax.computing.whitening import padded_size, whitened
from srsb_jax.samplers.candidates.mixing import mixing
from srsb_jax.samplers.candidates.one_deal import Deal, one_deal
from srsb_jax.samplers.strips.tables import Rows, rearranged, tables_of
from srsb_jax.samplers.tiling import MANY_UNITS
from srsb_jax.simulation.simulate import trial_of
from tests import reference
from tests.helpers import ALARM, assert_follows, assert_rate, rows

pytestmark = pytest.mark.optimized
UNITS = 8229
NORMAL = np.random.default_rng(0).normal(size=(2 * UNITS + 1, 2))


def bits(words):
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, bitorder="little")


def halves(size, capacity, count):
    deal = Deal.of_halves(jnp.int32(size), -(-capacity // 32))
    one = jax.vmap(lambda number: one_deal(jnp.uint32([3, 4]), number, deal)[0])
    return bits(jax.jit(one)(np.arange(count, dtype=np.uint32)))


@pytest.mark.parametrize(("size", "capacity"), [(8, 8), (7, 40)])
def test_one_half_is_uniform(size, capacity):
    drawn = halves(size, capacity, 20_000)
    splits = [each for each in itertools.product((0, 1), repeat=size) if sum(each) == 4]
    assert not drawn[:, size:].any()
    assert_follows(rows(drawn[:, :size]), dict.fromkeys(splits, 1 / len(splits)))


def test_a_half_of_many_units_has_the_exact_size():
    assert (halves(100_003, 100_010, 200).sum(1) == 50_002).all()


@given(st.integers(1, 200_000))
def test_the_mixing_is_a_permutation(units):
    order, places = mixing(units)
    assert np.array_equal(order[places], np.arange(units))


@pytest.mark.parametrize("accelerator", [False, True])
def test_the_tables_give_the_signed_sum_of_a_rearranged_half(accelerator):
    random = np.random.default_rng(1)
    layout = Rows.of(70_001, 70_003, accelerator)
    values = np.pad(random.normal(size=(2, 70_003)), ((0, 0), (0, 653)))
    half = random.integers(2**32, size=layout.words, dtype=np.uint32)
    sources = np.array([random.permutation(16) for _ in range(2)])
    tables, unmoved = jax.jit(tables_of, static_argnums=3)(values, half[None], None, layout)
    total = unmoved[0] + sum(tables[part, 0][:, np.arange(16) + 16 * sources[part]].sum(1) for part in range(2))
    moved = bits(rearranged(jnp.asarray(half), layout, jnp.asarray(sources)))
    assert moved.sum() == bits(half).sum()
    assert total == pytest.approx(values[:, :70_003] @ (2.0 * moved[:70_003] - 1), abs=0.02)


X, Y = NORMAL[:3000].T


@pytest.mark.parametrize(
    ("variables", "rank"),
    [([X, Y, 0 * X], 2), ([X, X + 1e-3 * Y, 2 * X], 2), ([X + 500, 0 * X + 3, Y], 2), ([X, Y, X * Y, X**2, X + Y], 4)],
)
def test_whitening_by_moments_gives_orthonormal_rows(variables, rank):
    padded = np.pad(variables, ((0, 0), (0, padded_size(3000) - 3000)))
    result = jax.tree.map(np.float64, jax.jit(whitened)(padded, 3000))
    basis = result.scaling @ (result.values[:, :3000] - result.means[:, None])
    assert result.rank == rank
    assert np.linalg.eigvalsh(basis @ basis.T) == pytest.approx([0] * (len(variables) - rank) + [1] * rank, abs=3e-4)


def takes_strips(units, design, **options):
    return trial_of(srsb.populations.autoregressive(units, 2, history=1), design, **options).job().has_many_units


def test_the_problem_alone_decides_on_the_search():
    assert takes_strips(MANY_UNITS, "srsb", replications=2)
    assert takes_strips(2 * MANY_UNITS, "blocked-srsb", replications=10**6)
    assert not takes_strips(MANY_UNITS - 1, "srsb")
    assert not takes_strips(UNITS, "srsb", independent=True)
    for options in ({"blocked": True}, {"sampler": "swap"}, {"distance": "euclidean"}, {"max_draws": 50}):
        assert not takes_strips(MANY_UNITS, srsb.Design(**options))


@pytest.mark.parametrize("design", ["srsb", srsb.Design(shares=(0.8, 0.2))], ids=["halves", "shares"])
def test_only_a_population_whose_units_are_alike_goes_unshuffled(design):
    def is_shuffled(population):
        return trial_of(population, design).job().inputs.parameters.mixing is not None

    assert not is_shuffled(srsb.populations.autoregressive(UNITS, 2, generated=True))
    own = srsb.Population.from_model(
        lambda state, arms, *_: (state, state + arms), units=UNITS, periods=2, state=np.arange(float(UNITS))
    )
    assert is_shuffled(own)


def imbalances(values, assignments):
    """`(draws, variables)`, whitened, so that their squared norm is the distance."""
    centred = values - values.mean(0)
    treated = assignments.sum(1, keepdims=True, dtype=float)
    sums = assignments @ (centred @ np.linalg.inv(np.linalg.cholesky(centred.T @ centred)).T)
    return sums * len(values) / np.sqrt(treated * (len(values) - treated))


def assert_uniform_in_the_disc(points, acceptance=0.01):
    """Under plain rejection, two normal imbalances have a uniform angle and a truncated chi-squared norm."""
    shares = stats.chi2.cdf(np.square(points).sum(1), 2) / acceptance
    assert shares.max() < 1.001
    assert stats.kstest(shares, "uniform").pvalue > ALARM
    assert stats.kstest(np.arctan2(*points.T), "uniform", (-np.pi, 2 * np.pi)).pvalue > ALARM


@pytest.mark.parametrize(
    "values",
    [
        NORMAL[:UNITS],
        np.sort(NORMAL[:UNITS], 0) * [1, 0] + NORMAL[:UNITS] * [0, 1],
        NORMAL[:UNITS] @ [[1, 1], [0, 1e-3]],
    ],
    ids=["normal", "sorted", "collinear"],
)
def test_draws_have_the_law_of_plain_rejection(values):
    drawn = srsb.draw("srsb", values, size=2048)
    points = imbalances(values, drawn.assignment)
    assert_uniform_in_the_disc(points)
    # float32 rounds the collinear variables' difference by 1e-4 of its spread, and a distance by some 3e-5.
    assert drawn.distance == pytest.approx(np.square(points).sum(1), abs=1e-4)
    assert drawn.distance[0] == pytest.approx(reference.mahalanobis(values, drawn.assignment[0]), abs=1e-4)
    assert set(drawn.assignment.sum(1)) == {UNITS // 2, UNITS // 2 + 1}
    assert drawn.accepted.all()
    assert drawn.overflow <= 1e-4
    assert stats.kstest((drawn.assignment.mean(0) - 0.5) * 2 * np.sqrt(2048), "norm").statistic < 0.04
    assert_rate((drawn.assignment[:, 0] == drawn.assignment[:, 16]).mean(), 0.5, 2048)


@pytest.mark.slow
def test_thirty_two_variables_have_the_law_too():
    values = np.random.default_rng(1).normal(size=(UNITS, 32))
    drawn = srsb.draw("srsb", values, size=1024)
    shares = stats.chi2.cdf(np.square(imbalances(values, drawn.assignment)).sum(1), 32) / 0.01
    assert stats.kstest(shares, "uniform").pvalue > ALARM
    assert drawn.overflow <= 1e-4


@pytest.mark.slow
def test_each_block_is_halved_and_balanced():
    previous = np.arange(len(NORMAL)) % 2
    drawn = srsb.draw("blocked-srsb", NORMAL, previous, size=512)
    for block in (previous == 0, previous == 1):
        assert np.abs(2 * drawn.assignment[:, block].sum(1) - block.sum()).max() <= 1
        assert_uniform_in_the_disc(imbalances(NORMAL[block], drawn.assignment[:, block]))


@pytest.mark.slow
def test_a_variable_of_0_and_1_is_accepted_as_often_as_the_hypergeometric_law_says():
    """Only an exact split of its ones passes, which is several times as likely as the acceptance of 0.01."""
    ones = np.arange(MANY_UNITS) % 10 == 0
    drawn = srsb.draw("srsb", ones.astype(float), size=4096)
    chance = stats.hypergeom.pmf(ones.sum() // 2, MANY_UNITS, ones.sum(), MANY_UNITS // 2)
    assert chance > 0.05
    assert (drawn.assignment[:, ones].sum(1) == ones.sum() // 2).all()
    assert drawn.overflow <= 1e-4
    # A split stands for a few candidates, and all of them are counted.
    assert drawn.draws.mean() == pytest.approx(1 / chance, rel=0.1)


@pytest.mark.slow
def test_an_overflow_is_reported_and_its_remedy_works():
    rare = np.c_[np.arange(UNITS) < 4, np.arange(UNITS) % 2000 == 1999] + 1e-5 * NORMAL[:UNITS]
    with pytest.warns(srsb.SrsbWarning, match="overflow.*independent=True"):
        assert srsb.draw("srsb", rare, size=2048).overflow > 0.5
    with warnings.catch_warnings(action="error"):
        assert srsb.draw("srsb", rare, size=2, independent=True).overflow == 0


@pytest.mark.slow
def test_a_threshold_that_nothing_meets_falls_back_to_the_best_of_about_as_many():
    """One unit is nine tenths of the first variable's variance."""
    values = NORMAL[:UNITS].copy()
    values[0, 0] = 3 * np.sqrt(UNITS)
    with pytest.warns(srsb.SrsbWarning, match="no candidate met"):
        strips, plain = (
            srsb.draw("srsb", values, size=size, independent=independent)
            for size, independent in ((2048, False), (100, True))
        )
    assert (strips.draws[~strips.accepted] == 2000).all()
    assert stats.fisher_exact([np.bincount(each.accepted, minlength=2) for each in (strips, plain)]).pvalue > ALARM
    assert stats.ks_2samp(strips.distance, plain.distance).pvalue > ALARM


@pytest.mark.slow
@pytest.mark.parametrize(("units", "design"), [(UNITS, "srsb"), (2 * MANY_UNITS + 6, "blocked-srsb")])
def test_a_simulation_is_analyzed_and_does_not_depend_on_the_chunks(units, design):
    population = srsb.populations.autoregressive(units, 4, history=1)
    runs = [
        srsb.simulate(population, design, replications=7, keep_paths=True, compute=srsb.Compute(chunk_size=size))
        for size in (2, 5)
    ]
    assert np.array_equal(runs[0].assignments, runs[1].assignments)
    on_a_mixed_table = srsb.simulate(population, design, replications=7)
    assert on_a_mixed_table.estimates == pytest.approx(runs[0].estimates, abs=1e-6)
    result = srsb.analyze(population.panel(runs[0].assignments[3]), design, method="randomization", draws=39)
    assert result.estimate == pytest.approx(runs[0].estimates[3], abs=1e-5)
    assert result.fallback_rate == 0
    assert result.interval[0] < result.estimate < result.interval[1]


@pytest.mark.slow
def test_the_kernel_draws_what_a_simulation_draws_first():
    population = srsb.populations.autoregressive(UNITS, 2, history=1)
    first = srsb.simulate(population, "srsb", replications=2, seed=jax.random.key(5), keep_paths=True).assignments[0]
    kernel = srsb.kernel("srsb")
    assign = jax.vmap(kernel.assign, (0, None, None))
    keys = jnp.stack([jax.random.key(5), jax.random.key(6)])
    _, arms, info = assign(keys, kernel.init(population.history, covariates=1), population.covariates[:, 0])
    assert np.array_equal(arms[0], first[:, 0])
    assert info.accepted.all()
    assert not info.excess.any()


@pytest.mark.slow
def test_an_overflow_reaches_a_simulation_and_a_test():
    outcomes = 1e-5 * np.random.default_rng(0).normal(size=(UNITS, 5))
    outcomes[:6] += 1
    population = srsb.Population.from_panel(srsb.Panel(outcomes).window(1), effect=0)
    with pytest.warns(srsb.SrsbWarning) as caught:
        run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
    assert any("overflow" in str(each.message) for each in caught)
    panel = population.panel(run.assignments[0])
    with warnings.catch_warnings(action="ignore"):
        results = [
            srsb.randomization_test(panel, "srsb", draws=19),
            srsb.randomization_interval(panel, "srsb", draws=19),
            srsb.analyze(panel, "srsb", method="randomization", draws=19),
        ]
    assert [sum("overflow" in each for each in result.warnings) for result in results] == [1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "analysis"),
    [({"blocked": True}, {"carryover": 1, "adjust": True}), ({"hold": 2}, {"carryover": 2})],
    ids=["blocked", "held"],
)
def test_it_goes_with_a_sampled_population_a_statistic_and_the_analysis(design, analysis):
    population = srsb.populations.autoregressive_carryover(16_390, 6, history=2, sample=True)
    design = srsb.Design(**design)
    assert trial_of(population, design).job().has_many_units
    run = srsb.simulate(population, design, replications=3, keep_paths=True, statistic=lambda y, w: y[-1], **analysis)
    panel = population.replication(2).panel(run.assignments[2])
    result = srsb.analyze(panel, design, **analysis)
    assert result.estimate == pytest.approx(run.estimates[2], abs=1e-4)
    assert result.accepted.all()
    assert run.statistics[2] == pytest.approx(panel.outcomes[-1], abs=1e-5)


@pytest.mark.slow
def test_a_statistic_sees_the_units_in_their_own_order_although_the_table_is_shuffled():
    population = srsb.populations.autoregressive(8229, 2)
    kept = srsb.simulate(population, "srsb", replications=2, keep_paths=True)
    outcomes, assignments = srsb.simulate(population, "srsb", replications=2, statistic=lambda *path: path).statistics
    assert np.array_equal(assignments, kept.assignments)
    assert np.array_equal(outcomes, kept.outcomes.astype(np.float32))


@pytest.mark.slow
def test_a_threshold_near_the_rounding_of_float32_is_honoured():
    values = np.random.default_rng(0).lognormal(size=UNITS)
    drawn = srsb.draw(srsb.Design(acceptance=1e-6), values, size=100)
    distances = [reference.mahalanobis(values[:, None], arms) for arms in drawn.assignment[drawn.accepted]]
    assert len(distances) > 90
    assert max(distances) <= stats.chi2.ppf(1e-6, 1)
