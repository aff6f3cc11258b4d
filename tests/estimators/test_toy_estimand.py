"""An estimand of one's own. The class is the recipe in docs/extending.md."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import srsb_jax as srsb
from tests.helpers import ERRORS


@dataclass(frozen=True)
class SwitchingOn(srsb.Estimand):
    """The effect in the first period of a treatment: among the last period's controls, treated against control."""

    carryover: int = 1

    name = "switching on"
    memory = 1

    def exposures(self, arms):
        current, previous = arms
        return [srsb.Exposure(current, compared=previous == 0)]

    def true_effects(self, population):
        after_control = population.outcomes[:, :, 0]  # (units, periods, current arm)
        return (after_control[..., 1] - after_control[..., 0]).mean(0)


POPULATION = srsb.populations.autoregressive_carryover(45, 4)  # switching on adds 1, and staying treated 3.5


def by_hand(outcomes, arms):
    was_control = arms[:, :-1] == 0
    means = [np.nanmean(np.where(was_control & (arms[:, 1:] == arm), outcomes[:, 1:], np.nan), 0) for arm in (0, 1)]
    return np.mean(means[1] - means[0])


@pytest.mark.slow
def test_it_runs_through_simulate_and_analyze():
    run = srsb.simulate(POPULATION, "blocked-srsb", estimand=SwitchingOn(), replications=256, keep_paths=True)
    assert run.truth == pytest.approx(1)
    assert abs(run.bias) < ERRORS * run.bias_mc_error
    assert run.estimates[:5] == pytest.approx(list(map(by_hand, run.outcomes[:5], run.assignments[:5])), rel=1e-5)

    panel = POPULATION.panel(run.assignments[0])
    result = srsb.analyze(panel, "blocked-srsb", estimand=SwitchingOn(), method="randomization", draws=99)
    assert result.estimate == pytest.approx(by_hand(panel.outcomes, panel.assignments))
    assert result.to_dict()["estimand"] == "switching on"
    assert np.isnan(result.total_effect)
    assert "not the effect of a full launch" in result.headline()
    assert "would have added" not in result.headline()


@pytest.mark.slow
def test_strata_ratios_and_adjustment_work_on_top_of_it():
    strata = np.arange(45) < 21
    population = srsb.Population.from_table(POPULATION.outcomes, POPULATION.covariates, strata=strata)
    run = srsb.simulate(population, "blocked-srsb", estimand=SwitchingOn(), adjust=True, keep_paths=True)
    assert abs(run.bias) < ERRORS * run.bias_mc_error
    panel = replace(population.panel(run.assignments[0]), denominators=np.full((45, 4), 2.0))
    result = srsb.analyze(panel, "blocked-srsb", estimand=SwitchingOn())
    within = [by_hand(panel.outcomes[each], panel.assignments[each]) / 2 for each in (strata, ~strata)]
    assert [stratum.estimate for stratum in result.strata] == pytest.approx(within)
    assert result.estimate == pytest.approx(np.average(within, weights=[21, 24]))


def test_what_does_not_go_with_it_is_refused():
    class WithoutTruth(srsb.Estimand):
        def exposures(self, arms):
            return [srsb.Exposure(arms[0])]

    for options, message in (
        ({"estimand": SwitchingOn(), "carryover": 2}, "Leave out carryover"),
        ({"estimand": SwitchingOn(), "weights": "fixed"}, "Leave weights and variance"),
        ({"estimand": SwitchingOn}, "an instance of your subclass"),
        ({"estimand": WithoutTruth()}, "does not define true_effects"),
    ):
        with pytest.raises(srsb.InputError, match=message):
            srsb.simulate(POPULATION, "srsb", **options)
