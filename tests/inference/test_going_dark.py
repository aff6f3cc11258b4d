"""Spend that is switched off, or on, is an ordinary test of its return."""

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests import reference

RANDOM = np.random.default_rng(0)
UNITS, PERIODS, RETURN = 20, 12, 2.5
ARMS = RANDOM.random((UNITS, PERIODS)).argsort(0) < UNITS // 2
ORGANIC, BUDGET = RANDOM.normal(200, 3, ARMS.shape), RANDOM.uniform(10, 30, ARMS.shape)


@pytest.mark.parametrize("dark", [0, 1])
@pytest.mark.parametrize("method", ["wald", "randomization"])
def test_the_return_and_the_effect_on_sales(dark, method):
    spend = BUDGET * (dark != ARMS)
    sales = ORGANIC + RETURN * spend
    result = srsb.analyze(srsb.Panel(sales, ARMS, denominators=spend), "complete", method=method, draws=99)
    gained, spent = (reference.period_estimates(values, ARMS).mean() for values in (sales, spend))
    assert (result.estimate, result.incremental_return) == pytest.approx((gained, gained / spent))
    assert result.control_mean == pytest.approx(sales[~ARMS].mean())
    assert result.incremental_return_interval[0] < RETURN < result.incremental_return_interval[1]
    assert result.significant and not result.ratio
    assert "no ratio: this is the effect on 'outcome' itself" in result.headline()


def test_a_live_experiment_after_a_history_without_spend(tmp_path):
    def day(period, spend):
        return pd.DataFrame(
            {"geo": range(UNITS), "day": period, "sales": ORGANIC[:, period] + RETURN * spend, "spend": spend}
        )

    history = pd.concat([day(period, 0.0) for period in range(4)])
    experiment = srsb.Experiment.start(
        tmp_path / "e.srsb", history, periods=8, design="srsb", denominator="spend", seed=0
    )
    for period in range(4, PERIODS):
        table = day(period, BUDGET[:, period] * experiment.assign().treatment)
        assert experiment.observe(table[1:]).missing  # an absent unit did not sell nothing
        experiment.observe(table)
    lower, upper = experiment.analyze().incremental_return_interval
    assert RETURN - 0.2 < lower < RETURN < upper < RETURN + 0.2
    assert experiment.verify().ok
    with pytest.raises(srsb.InputError, match="1 gap"):
        srsb.read_panel(history[1:], denominator="spend")
    with pytest.raises(srsb.InputError, match="Leave out the denominator"):
        srsb.Population.from_panel(srsb.read_panel(history, denominator="spend"))
