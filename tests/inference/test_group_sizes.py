"""Whatever a design draws has sizes that the audit accepts, and other sizes are described as they are."""

import shutil

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.inference.checks.group_sizes import split_fault
from tests import reference
from tests.helpers import ROOT, experiments, invoke

RANDOM = np.random.default_rng(0)
UNITS, PERIODS = 24, 20


@pytest.mark.parametrize("units", [4, 5, 6, 7])
def test_the_accepted_sizes_of_blocked_halves_are_exactly_the_possible_ones(units):
    design = srsb.Design.named("blocked-complete")
    everything = (np.arange(2**units)[:, None] >> np.arange(units)) & 1
    reached, waiting = set(), set(map(tuple, reference.halves(units).tolist()))
    while waiting:
        reached.add(previous := waiting.pop())
        possible = set(reference.law(np.zeros((units, 1)), 1, 1, previous))
        accepted = {tuple(each.tolist()) for each in everything if not split_fault(design, np.array(previous), each)}
        assert accepted == possible
        waiting |= possible - reached
    assert not [each for each in reached if split_fault(design, None, np.array(each))]


@pytest.mark.slow
def test_two_odd_blocks_are_analyzed_and_named_when_the_design_is_stated_as_unblocked():
    for panel in experiments(srsb.populations.autoregressive(30, 14, history=1), "blocked-srsb", 3):
        assert set(panel.assignments.sum(0)) == {14, 15, 16}
        expected = reference.period_estimates(panel.outcomes, panel.assignments).mean()
        assert srsb.analyze(panel, "blocked-srsb").estimate == pytest.approx(expected)
        with pytest.raises(srsb.InputError, match="state the design blocked-srsb"):
            srsb.analyze(panel, "srsb")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_what_each_release_stored_with_two_odd_blocks_verifies(tmp_path, version):
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"experiment-format-{version}-odd-blocks.srsb", tmp_path)
    assert invoke("verify", path).exit_code == 0
    table = srsb.Experiment(path).export().dropna(subset="assigned_at")
    assert set(table.groupby("date").treatment.sum()) == {4, 5, 6}
    means = pd.pivot_table(table, "sales", "date", "treatment")
    assert srsb.Experiment(path).analyze().estimate == pytest.approx(np.mean(means[1] - means[0]))


def with_counts(treated, units=UNITS):
    return RANDOM.random((units, PERIODS)).argsort(0) < treated


@pytest.mark.parametrize(
    ("assignments", "description"),
    [
        (RANDOM.random((UNITS, PERIODS)) < 0.5, "varies over time.*a coin of its own"),
        (with_counts(np.repeat([3, 6, 12, 6], 5)), "from 3 to 12 of 24, in steps or along a ramp"),
        (np.arange(UNITS)[:, None] < 1 + np.arange(PERIODS), "staggered rollout"),
        (with_counts(12 - 3 * (np.arange(PERIODS) == 7)), "off in only 1 period: '7'"),
        (with_counts(14, 28)[:UNITS], "a few units were missing"),
    ],
)
def test_shares_that_vary_are_described(assignments, description):
    with pytest.raises(srsb.InputError, match=description) as refusal:
        srsb.analyze(srsb.Panel(RANDOM.normal(size=assignments.shape), assignments), "complete")
    assert "--exclude" not in str(refusal.value)


def test_units_outside_the_experiment_are_named():
    assignments = np.pad(with_counts(10, 20), ((0, 4), (0, 0)))
    with pytest.raises(srsb.InputError, match=r"'20', '21', '22', '23' are never treated.*`exclude`"):
        srsb.analyze(srsb.Panel(RANDOM.normal(size=assignments.shape), assignments), "complete")
