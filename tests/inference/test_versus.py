import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from tests.helpers import invoke
from tests.inference.shops import PERIODS, analyzed, by_period, shops

NAMES = ["a", "b", "c"]
PANEL = replace(shops(sales=[0.05, 0.02], arms=3), metrics={})


@pytest.mark.parametrize(("arm", "other"), [(1, 2), (2, 1), (1, 0), (0, 2)])
def test_two_arms_have_the_paired_t_interval_for_three_pairs(arm, other):
    found = analyzed(PANEL, NAMES).versus(NAMES[arm], NAMES[other])
    test = stats.ttest_1samp(by_period(PANEL.outcomes, PANEL.assignments, arm, other), 0)
    assert found.interval == pytest.approx(test.confidence_interval(1 - 0.05 / 3))
    assert found.p_value == pytest.approx(3 * test.pvalue, rel=1e-6, abs=0)
    means = [PANEL.outcomes[PANEL.assignments == each].mean() for each in (arm, other)]
    assert found.relative_effect == pytest.approx(means[0] / means[1] - 1)


def test_an_early_look_widens_it():
    final, early = (analyzed(PANEL, 3, horizon=horizon).versus(1, 2) for horizon in (PERIODS, 2 * PERIODS))
    assert np.ptp(early.interval) > 1.2 * np.ptp(final.interval)


def test_it_is_the_difference_of_the_estimates_where_an_arm_has_gaps():
    counted = (PANEL.assignments != 1) | (np.arange(PERIODS) % 5 > 0)
    result = analyzed(replace(PANEL, counted=counted), NAMES)
    assert result.versus("b", "c").estimate == pytest.approx(result.arms["b"].estimate - result.arms["c"].estimate)


def test_the_flag_and_a_wrong_name(tmp_path):
    PANEL.to_frame().to_csv(tmp_path / "run.csv", index=False)
    command = "analyze", tmp_path / "run.csv", "--treatment", "treatment", "--design", "complete", "--arms", 3
    found = json.loads(invoke(*command, "--versus", "1, 2", "--json").stdout)["versus"]
    assert found["estimate"] == pytest.approx(by_period(PANEL.outcomes, PANEL.assignments, 1, 2).mean())
    assert "Against arm '2', arm '1' changed sales" in invoke(*command, "--versus", "1,2").stdout
    assert "Name two arms" in invoke(*command, "--versus", "1").stderr
    with pytest.raises(srsb.InputError, match="two different arms of 'a', 'b', 'c'"):
        analyzed(PANEL, NAMES).versus("b", "d")
