"""Each draw, and then its mirror image."""

import itertools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from srsb_jax.design.balancing import Blend
from srsb_jax.design.forecast import predict
from srsb_jax.design.forecast_fit import fit, settled
from srsb_jax.design.rhythm import Rhythm
from tests import reference
from tests.helpers import assert_follows, assert_rate, rows

AB = srsb.Design(crossovers=1, acceptance=0.1)
PERIODS = 41


def walk(units, periods, seed=0):
    """Outcomes that persist, and two periods of their history."""
    random = np.random.default_rng(seed)
    series = 50 + 5 * random.normal(size=(units, 1)) + random.normal(size=(units, 2 + periods)).cumsum(1)
    return series[:, 2:], series[:, :2]


def population_of(direct=1.0, carried=0.0, units=31, periods=PERIODS):
    untreated, history = walk(units, periods)
    effects = np.add.outer([0, carried], [0, direct])
    return srsb.Population.from_table(untreated[..., None, None] + effects, history=history)


def experiment(design, population=None, **options):
    population = population or population_of()
    run = srsb.simulate(population, design, replications=2, keep_paths=True, carryover=0, **options)
    return population.panel(run.assignments[0])


def contrasts(panel):
    return reference.period_estimates(panel.outcomes, panel.assignments)


@given(st.integers(1, 4), st.integers(0, 4) | st.just("all"))
def test_the_rhythm_is_that_of_a_written_out_schedule(hold, crossovers):
    turns = 99 if crossovers == "all" else 1 + crossovers
    schedule = [(draw, turn) for draw in range(60) for turn in range(turns) for _ in range(hold)][:60]
    rhythm, time = Rhythm(hold, crossovers), np.arange(60)
    assert rhythm.signs(time).tolist() == [(-1) ** turn for _, turn in schedule]
    changes = list(itertools.pairwise([(-1, 0), *schedule]))
    assert rhythm.draws(time).tolist() == [old[0] != new[0] for old, new in changes]
    assert rhythm.crosses(time).tolist() == [old[0] == new[0] and old != new for old, new in changes]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crossovers": 1, "arms": 3}, "two arms with equal shares"),
        ({"crossovers": "all", "shares": (0.8, 0.2)}, "two arms with equal shares"),
        ({"crossovers": "AB"}, "whole number"),
        ({"crossovers": -1}, "whole number"),
    ],
)
def test_what_cannot_cross_over_is_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Design(**options)


def test_it_is_named_and_stored():
    assert "crossovers" not in srsb.Design().to_dict()
    for crossovers, pattern in ((1, "AB"), (2, "ABA"), (5, "ABABAB"), (6, "6 crossovers"), ("all", "alternating")):
        design = srsb.Design.named("complete", crossovers=crossovers)
        assert design.label == f"complete, {pattern}"
        assert srsb.Design.from_dict(design.to_dict()) == design


def law_of_two_pairs(table, history, acceptance, max_draws):
    """Every path, by its first and third period. Each draw balances the last two outcomes."""
    paths = {}
    for first, chance in reference.law(history, acceptance, max_draws).items():
        seen = reference.outcomes(table, np.c_[first, 1 - np.array(first)])
        for second, step in reference.law(seen, acceptance, max_draws).items():
            paths[first + second] = chance * step
    return paths


def path_of(draws):
    first, second = np.reshape(draws, (2, -1))
    return np.c_[first, 1 - first, second, 1 - second]


@pytest.mark.slow
@pytest.mark.repeated
def test_by_enumeration_the_estimate_is_unbiased_and_the_test_exact():
    untreated, history = walk(6, 4, seed=3)
    effects = np.random.default_rng(1).normal(1, 1, untreated.shape)
    table = np.stack([untreated, untreated + effects], axis=-1)
    population, design = srsb.Population.from_table(table, history=history), replace(AB, acceptance=0.6, max_draws=3)
    by_cell = np.stack([table] * 2, axis=2)
    law = law_of_two_pairs(by_cell, history, 0.6, 3)
    run = srsb.simulate(population, design, replications=2**16, keep_paths=True, independent=True)
    drawn = rows(np.hstack([run.assignments[..., 0], run.assignments[..., 2]]))
    assert_follows(drawn, law)
    assert np.array_equal(run.assignments[..., 1::2], 1 - run.assignments[..., ::2])

    def estimates(by_cell, law):
        paths = {draws: path_of(draws) for draws in law}
        return {key: reference.period_estimates(reference.outcomes(by_cell, w), w).mean() for key, w in paths.items()}

    literal = estimates(by_cell, law)
    assert run.estimates == pytest.approx([literal[draws] for draws in drawn], abs=1e-5)
    assert sum(law[draws] * literal[draws] for draws in law) == pytest.approx(run.truth)

    panel = population.panel(run.assignments[0])
    null = np.broadcast_to(panel.outcomes[..., None, None], by_cell.shape)
    law = law_of_two_pairs(null, history, 0.6, 3)
    test = srsb.randomization_test(panel, design, draws=2**14)
    exact = sum(law[draws] for draws, value in estimates(null, law).items() if abs(value) >= abs(test.estimate) - 1e-9)
    assert_rate(test.p_value, exact, 2**14)


@pytest.mark.repeated
@pytest.mark.parametrize(
    ("design", "carryover", "found"),
    [
        (AB, 0, 1 - 0.6 * 20 / 40),
        (replace(AB, blocked=True), 1, 1.6),
        pytest.param(replace(AB, crossovers=0), 0, 1.0, marks=pytest.mark.slow),
        pytest.param(replace(AB, crossovers="all"), 0, 1 - 0.6 * 39 / 40, marks=pytest.mark.slow),
        pytest.param(replace(AB, hold=2), 1, 1.6, marks=pytest.mark.slow),
        pytest.param(replace(AB, hold=2, blocked=True), 3, 1.6, marks=pytest.mark.slow),
    ],
)
def test_carryover_biases_it_by_the_share_of_mirrored_periods_unless_it_is_allowed_for(design, carryover, found):
    run = srsb.simulate(population_of(1.0, 0.6, 32, 40), design, replications=2048, carryover=carryover)
    assert abs(run.estimates.mean() - found) < 4 * run.bias_mc_error < 0.05


def test_the_t_interval_is_over_the_draws_and_half_a_pair_counts_half():
    panel = experiment(AB)
    pairs = contrasts(panel)[:40].reshape(20, 2).mean(1)
    whole = srsb.analyze(panel.window(0, 40), AB)
    test = stats.ttest_1samp(pairs, 0)
    assert (whole.p_value, *whole.interval) == pytest.approx((test.pvalue, *test.confidence_interval()))
    assert (whole.method, whole.caveats, whole.warnings) == ("wald", (), ())
    assert srsb.analyze(panel, AB).estimate == pytest.approx(contrasts(panel).mean())

    for period in (6, 7):
        arms = np.where(np.arange(PERIODS) == period, 0, panel.assignments)
        with pytest.warns(srsb.SrsbWarning, match="counts as skipped"):
            result = srsb.analyze(replace(panel, assignments=arms), AB)
        assert result.estimate == pytest.approx(np.delete(contrasts(panel), period).mean())


def test_with_few_draws_the_exact_test_decides():
    result = srsb.analyze(experiment(AB).window(0, 7), AB, draws=99)
    assert (result.method, result.interval_method, result.significant) == ("randomization", "randomization", True)
    assert "too few draws" in result.headline()


@pytest.mark.slow
def test_endless_alternation_has_one_draw():
    design = replace(AB, crossovers="all")
    run = srsb.simulate(population_of(0.0), design, replications=2048, carryover=0)
    assert np.isnan(run.coverage)
    assert abs(run.power - 0.05) < 0.025
    result = srsb.analyze(experiment(design), design, draws=99)
    assert result.interval_method == "randomization"
    assert "Carryover could not be checked" in result.headline()
    early = srsb.analyze(experiment(design), design, horizon=60)
    assert not early.significant
    assert "`sequential=False`" in early.headline()


def test_carryover_shows_at_the_random_boundaries_and_the_advice_can_be_followed():
    panel = experiment(AB, population_of(3.0, 3.0))
    with pytest.warns(srsb.SrsbWarning, match="`carryover=1`"):
        result = srsb.analyze(panel, AB)
    assert result.may_be_biased
    assert result.lag_estimates[:2] == pytest.approx([0, 3], abs=1.5)  # in B, the carryover of A undoes the effect
    lower, upper = srsb.analyze(panel, AB, carryover=1).interval
    assert result.estimate < 3 < lower < 6 < upper
    with pytest.raises(srsb.InputError, match=r"`carryover=1` at most.*`hold=3`"):
        srsb.analyze(panel, AB, carryover=2)


def by_hand(rhythm, first=0):
    """A table of complete randomization in this rhythm, from its period `first` on."""
    random, time = np.random.default_rng(0), first + np.arange(PERIODS)
    draws = random.permuted(np.tile(np.arange(30)[:, None] % 2, time[-1] + 1), axis=0)
    arms = draws[:, time // rhythm.span] ^ (rhythm.signs(time) < 0)
    return srsb.Panel(walk(30, PERIODS)[0], arms)


RHYTHMS = [Rhythm(), Rhythm(2), Rhythm(1, 1), Rhythm(1, 2), Rhythm(1, 3), Rhythm(2, 1), Rhythm(1, "all")]


@pytest.mark.parametrize(("ran", "stated"), list(itertools.permutations(RHYTHMS, 2)), ids=str)
def test_a_table_s_own_rhythm_is_named(ran, stated):
    with pytest.raises(srsb.InputError) as refusal:
        srsb.analyze(by_hand(ran), srsb.Design.named("complete", **stated._asdict()))
    advice = str(refusal.value)
    options = stated._asdict() | {name: 0 + (name == "hold") for name in re.findall(r"(?:out|and) `(\w+)`", advice)}
    options |= {name: int(text) if text.isdigit() else text for name, text in re.findall(r"`(\w+)='?(\w+)", advice)}
    assert Rhythm(**options) == ran, advice


def test_a_first_pair_that_is_cut_short_is_named():
    with pytest.raises(srsb.InputError, match=r"`crossovers=1`\. The first draw is cut short.*`since='"):
        srsb.analyze(by_hand(Rhythm(1, 1), first=1), srsb.Design.named("complete", crossovers=1))


@pytest.mark.slow
def test_the_kernel_draws_the_first_replication():
    design = replace(AB, crossovers=2, hold=2)
    panel, kernel = experiment(design), srsb.kernel(design)

    def one_period(state, outcomes):
        state, arms, info = kernel.assign(jax.random.key(0), state)
        return kernel.observe(state, outcomes), (arms, info.draws)

    arms, draws = jax.lax.scan(one_period, kernel.init(panel.history), panel.outcomes.T)[1]
    assert np.array_equal(arms.T, panel.assignments)
    assert np.array_equal(draws > 0, np.arange(PERIODS) % 6 == 0)


def seasonal(periods, season=5):
    random = np.random.default_rng(0)
    expected = 10 * random.normal(size=(season, 40))[np.arange(periods) % season] + 30 * random.normal(size=40)
    return expected + random.normal(size=expected.shape), expected


@pytest.mark.parametrize(("rhythm", "delay"), [(Rhythm(1, 1), 0), (Rhythm(2, 1), 1), (Rhythm(1, 2), 2)])
def test_the_forecast_and_the_blend_predict_the_difference(rhythm, delay):
    series, expected = seasonal(110)
    signs = rhythm.signs(np.arange(rhythm.span))
    design = settled(srsb.Design(balance=srsb.Forecast(season=5, delay=delay), **rhythm._asdict()), series[:100], None)
    fitted = fit(design, series[:100], None, 5)
    for period in range(5):
        ahead, known = expected[100 + period :][: rhythm.span], series[: 100 + period - delay]
        of_sum, of_difference = predict(fitted.at(period), known[-design.lags.outcomes :])
        blended = Blend(5, delay, rhythm).weights_of_difference(rhythm, 20, 20) @ known[-20:]
        for guess, truth in ((of_sum, ahead.sum(0)), (of_difference, signs @ ahead), (blended, signs @ ahead)):
            assert np.corrcoef(guess, truth)[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.repeated
@pytest.mark.parametrize("balance", [srsb.Lags(), srsb.Forecast(season=1)])
@pytest.mark.parametrize("crossovers", [1, 9])
def test_adjustment_stays_unbiased_and_does_not_undo_the_cancelling(balance, crossovers):
    """On a random walk, predictions from different periods would make the error of AB 1.41 times as large."""
    design = replace(AB, balance=balance, crossovers=crossovers)
    plain, adjusted = (
        srsb.simulate(population_of(2.0, units=60), design, replications=2048, carryover=0, adjust=adjust)
        for adjust in (False, True)
    )
    assert abs(adjusted.bias) < 4 * adjusted.bias_mc_error
    assert adjusted.rmse < 1.08 * plain.rmse
