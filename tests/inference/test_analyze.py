import json

import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from tests import reference
from tests.helpers import experiments

MARKET = srsb.populations.marketplace(30, 22)
POPULATION = srsb.Population.from_panel(MARKET.window(1), effect=30.0)


def test_the_wald_analysis_is_the_t_test_of_the_period_estimates():
    (panel,) = experiments(POPULATION, "srsb")
    result, estimates = (
        srsb.analyze(panel, "srsb", level=0.9),
        reference.period_estimates(panel.outcomes, panel.assignments),
    )
    expected = stats.ttest_1samp(estimates, 0)
    assert result.p_value == pytest.approx(expected.pvalue)
    assert result.interval == pytest.approx(tuple(expected.confidence_interval(0.9)))
    assert result.relative_effect == pytest.approx(estimates.mean() / panel.outcomes[panel.assignments == 0].mean())
    lagged = np.c_[panel.history, panel.outcomes]
    assert np.allclose(
        result.distances, [reference.mahalanobis(lagged[:, [t]], panel.assignments[:, t]) for t in range(21)]
    )
    assert not result.warnings
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["estimate"] == result.estimate

    joined = srsb.Panel(lagged, np.c_[np.zeros(30), panel.assignments])
    assert srsb.analyze(joined, "srsb", level=0.9).interval == result.interval


def test_the_randomization_analysis():
    (panel,) = experiments(POPULATION, "srsb")
    wald, exact = (srsb.analyze(panel, "srsb", method=method) for method in ("wald", "randomization"))
    assert exact.p_value == srsb.randomization_test(panel, "srsb").p_value
    assert exact.interval == pytest.approx(wald.interval, abs=0.7 * wald.std_error)
    carried = srsb.analyze(panel, "srsb", method="randomization", carryover=1)
    assert carried.interval_method == "wald"
    assert "the t interval beside it needs many periods" in carried.warnings[-1]


def test_few_periods_point_to_the_exact_test():
    (panel,) = experiments(POPULATION, "complete")
    for periods in (8, 1):
        with pytest.warns(srsb.SrsbWarning, match="randomization"):
            result = srsb.analyze(panel.window(0, periods), "complete")
    assert result.interval == (-np.inf, np.inf)


@pytest.mark.slow
def test_assignments_that_the_design_cannot_give_are_refused():
    (complete,), (balanced,) = (experiments(POPULATION, name) for name in ("complete", "srsb"))
    uneven, swapped = balanced.assignments.copy(), balanced.assignments.copy()
    uneven[0, 4] ^= 1
    swapped[:, -1] = complete.assignments[:, -1]
    for assignments, outcomes, design, message in (
        (uneven, balanced.outcomes, "srsb", r"in period 4, 1[46] of the 30 units"),
        (balanced.assignments, balanced.outcomes, "blocked-srsb", "previously treated units"),
        (0 * swapped, balanced.outcomes, "srsb", "No unit is ever treated"),
        (None, balanced.outcomes, "srsb", "no assignments"),
    ):
        for function in (srsb.analyze, srsb.randomization_test):
            with pytest.raises(srsb.InputError, match=message):
                function(srsb.Panel(outcomes, assignments, history=POPULATION.history), design)
    for assignments, outcomes, design, message in (
        (complete.assignments, complete.outcomes, "srsb", "above the threshold in 2[01] of 21"),
        (complete.assignments, complete.outcomes, srsb.Design(sampler="swap"), "above the threshold"),
        (swapped, balanced.outcomes, "srsb", "above the threshold in 1 of 21"),
    ):
        panel = srsb.Panel(outcomes, assignments, history=POPULATION.history)
        with pytest.warns(srsb.SrsbWarning, match=message):
            srsb.analyze(panel, design)
        with pytest.raises(srsb.InputError, match=message):
            srsb.randomization_test(panel, design)


@pytest.mark.slow
@pytest.mark.repeated
def test_honest_fallbacks_are_not_refused():
    dominant = srsb.Panel(MARKET.outcomes * np.r_[60, np.ones(29)][:, None])
    for source, design in (
        (POPULATION, srsb.Design(max_draws=40)),
        (srsb.Population.from_panel(dominant.window(1)), "srsb"),
    ):
        rates = [srsb.analyze(panel, design).fallback_rate for panel in experiments(source, design, 8)]
        assert np.mean(rates) > 0.4
