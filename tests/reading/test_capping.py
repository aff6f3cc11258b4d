import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.inference.shops import HISTORY, UNITS, analyzed, shops

SCHEDULE = shops().to_frame()[["unit", "period", "treatment"]]
DAILY = {"period_length": "1D", "outcome": "sales"}


def orders():
    """Simulated, with heavy tails and one absurd value. Treatment adds to the largest."""
    random = np.random.default_rng(0)
    events = SCHEDULE.loc[SCHEDULE.index.repeat(4)].reset_index(drop=True)
    events["sales"] = random.lognormal(3, 1 + 0.3 * events.treatment)
    events.loc[len(events) - 1, "sales"] = 1e18
    return events


ORDERS = orders()
BEFORE = ORDERS[ORDERS.period < pd.Timestamp("2025-01-06").date()]


def by_cell(events, cap, aggregate="sum"):
    return (
        events.assign(sales=events.sales.clip(upper=cap)).pivot_table("sales", "unit", "period", aggregate).to_numpy()
    )


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
@pytest.mark.parametrize("treatment", [{"treatment": "treatment"}, {"assignments": SCHEDULE}])
def test_events_are_capped_at_the_history_s_quantile_before_they_are_added_up(aggregate, treatment):
    panel = srsb.read_panel(ORDERS, cap="97.5%", aggregate=aggregate, **DAILY, **treatment)
    cap = BEFORE.sales.quantile(0.975)
    assert panel.cap == pytest.approx(cap)
    assert panel.outcomes == pytest.approx(by_cell(ORDERS, cap, aggregate))
    assert f"in {(ORDERS.sales > cap).sum()} rows of {len(ORDERS):,}" in panel.notes[-1]


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_the_result_says_how_much_was_capped(aggregate):
    events = ORDERS[:-1]
    result = analyzed(srsb.read_panel(events, cap=150, treatment="treatment", aggregate=aggregate, **DAILY))
    during = events.drop(BEFORE.index).assign(taken=lambda rows: (rows.sales - 150).clip(lower=0))
    totals = during.groupby("treatment")[["taken", "sales"]].sum()
    assert result.capping.amount == pytest.approx(during.taken.sum())
    assert list(result.capping.share_by_arm.values()) == pytest.approx(list(totals.taken / totals.sales))
    assert f"The cap of 150 took off {during.taken.sum() / during.sales.sum():.0%} of the total" in result.headline()


def test_what_is_left_out_has_no_part_in_the_quantile():
    cells = BEFORE.groupby(["unit", "period"], as_index=False).sales.sum().astype({"unit": str})
    total = cells.groupby("period", as_index=False).sales.sum().assign(unit="All")
    panel = srsb.read_panel(pd.concat([cells, total]), cap="90%", exclude=["0"], since="2025-01-01")
    kept = cells[(cells.unit != "0") & (cells.period >= pd.Timestamp("2025-01-01").date())]
    assert panel.outcomes.shape == (UNITS - 1, HISTORY - 2)
    assert panel.outcomes.max() == pytest.approx(kept.sales.quantile(0.9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cap": 0.99}, "written as a percentage"),
        ({"cap": "1%"}, "like 99%"),
        ({"cap": "high"}, "cannot be read"),
        ({"cap": 5, "aggregate": "count"}, "no value to cap"),
        ({"cap": "99%", "since": "2025-01-06"}, "the table has none"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.read_panel(ORDERS, treatment="treatment", **DAILY, **options)
