import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.live import drawing, verifying
from srsb_jax.live.store import record
from tests.helpers import ROOT, python
from tests.live.driving import FUTURE, advance, outcomes, start

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def path(tmp_path):
    return advance(start(tmp_path / "test.srsb"), 3).path


def execute(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def assert_refused(path, message):
    content = path.read_bytes()
    with pytest.raises(srsb.InputError, match=message):
        srsb.Experiment(path).assign()
    with pytest.raises(srsb.InputError, match="never overwrites"):
        start(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kept", [0, 50, 4096, -4096, -1])
def test_a_truncated_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    assert_refused(path, "untouched")


def test_another_program_s_database_is_refused(tmp_path):
    execute(tmp_path / "other.db", "PRAGMA journal_mode = WAL; CREATE TABLE settings (json)")
    assert_refused(tmp_path / "other.db", "not an srsb experiment")


def test_a_newer_format_is_refused(path):
    execute(path, "PRAGMA user_version = 7")
    assert_refused(path, "format 7, newer")


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE observations SET value = value + 0.01 WHERE period = 2 AND unit = 3",
        "DELETE FROM observations WHERE period = -3 AND unit = 0",
        "INSERT INTO observations VALUES ('sales', 0, 0, 99, 1.0)",
        "UPDATE assignments SET treatment = substr(treatment, 2) || substr(treatment, 1, 1) WHERE period = 1",
        "UPDATE assignments SET treatment = 'x' WHERE period = 1",
        "DELETE FROM assignments WHERE period = 2",
        "UPDATE settings SET json = replace(json, '\"carryover\": 0', '\"carryover\": 1')",
        "UPDATE log SET time = '2020' WHERE entry = 3",
    ],
)
def test_verify_reports_any_edit(path, edit):
    assert srsb.Experiment(path).verify().to_dict() == {"ok": True, "periods": 3, "redrawn": 3, "problems": []}
    execute(path, edit)
    assert not srsb.Experiment(path).verify().ok


def test_verify_checks_the_draw_and_under_another_sampler_the_rule(path, monkeypatch):
    experiment = srsb.Experiment(path)
    honest = experiment.assign("2025-01-11").treatment
    with record.Record.open(path, write=True) as stored:  # a well-formed entry, but the mirror image of the draw
        treatment, balance = drawing.draw_period(stored, 3)
        stored.add_assignment(3, 1 - treatment, balance)
    assert experiment.verify().problems == ("Period 2025-01-12: the assignment is not the one that the seed draws.",)

    monkeypatch.setattr(verifying, "SAMPLER_VERSION", 2)
    assert experiment.verify().to_dict() == {"ok": True, "periods": 4, "redrawn": 0, "problems": []}
    table = outcomes(3, honest)
    experiment.observe(table)
    with record.Record.open(path, write=True) as stored:  # each block's largest units are treated
        ranks = table.sales.groupby(treatment).rank(pct=True).to_numpy()
        stored.add_assignment(4, ranks > 0.5, balance | {"accepted": [True, True]})
    assert experiment.verify().problems == ("Period 2025-01-13: the assignment breaks the acceptance rule.",)


def test_verify_judges_unequal_shares_by_their_slots(tmp_path, monkeypatch):
    design = srsb.Design(shares=(2 / 3, 1 / 3), blocked=True, acceptance=0.3)
    experiment = advance(start(tmp_path / "test.srsb", design=design), 2)
    assert experiment.verify().ok
    assert experiment.analyze().fallback_rate == 0
    with record.Record.open(experiment.path, write=True) as stored:  # in each block, the slots go by size
        balance = drawing.draw_period(stored, 2)[1]
        sales = pd.Series(FUTURE.outcomes[:, 1]).groupby(stored.assignment(1).slots)
        slots = (3 * (sales.rank() - 1) // sales.transform("size")).to_numpy(int)
        stored.add_assignment(2, slots == 2, balance | {"slots": "".join(map(str, slots)), "accepted": [True, True]})
    monkeypatch.setattr(verifying, "SAMPLER_VERSION", 2)
    assert "Period 2025-01-11: the assignment breaks the acceptance rule." in experiment.verify().problems


@pytest.mark.slow
@pytest.mark.parametrize(("units", "share"), [(333, 0.02), (70, 0.03)])
def test_a_small_share_runs_verifies_and_is_recognized(tmp_path, units, share):
    """With 70 units, 30 of the 100 slots stay empty."""
    market = srsb.populations.marketplace(units, 8)
    design = srsb.Design(shares=(1 - share, share), acceptance=0.2)
    experiment = srsb.Experiment.start(tmp_path / "test.srsb", market.window(0, 3), periods=5, design=design, seed=1)
    for period in range(3, 8):
        arms = experiment.assign().to_frame()
        assert abs(arms.treatment.sum() - share * units) <= 1
        experiment.observe(arms.assign(sales=market.outcomes[:, period] + 50 * arms.treatment))
    assert experiment.verify().ok
    assert experiment.design == design
    table = experiment.export().dropna(subset=["assigned_at"])
    means = table.groupby(["date", "treatment"]).sales.mean().unstack()
    assert experiment.analyze(draws=39).estimate == pytest.approx(np.mean(means[1] - means[0]))
    with pytest.raises(srsb.InputError, match=f"shares=.{1 - share},{share}"):
        srsb.analyze(experiment.panel(), "srsb")


def test_format_1_opens_whole_and_goes_on(tmp_path):
    experiment = srsb.Experiment(shutil.copy(FIXTURES / "experiment-format-1.srsb", tmp_path))
    stored = FIXTURES / "experiment-format-1.csv"
    expected = pd.read_csv(stored)
    assert experiment.export()[expected.columns].to_csv(index=False).splitlines() == stored.read_text().splitlines()
    assert experiment.verify().ok
    means = expected.dropna(subset=["sales", "assigned_at"]).groupby(["date", "treatment"]).sales.mean().unstack()
    assert experiment.analyze().estimate == pytest.approx(np.mean(means[1] - means[0]))
    assert experiment.assign().new


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share", "note"),
    [("halves", 1 / 2, None), ("fifteen-percent", 2 / 13, None), ("five-percent", 1 / 16, "0.933 : 0.067, and then")],
)
def test_experiments_of_e49bcc0_verify_and_go_on_with_the_shares_that_ran(tmp_path, name, share, note):
    experiment = srsb.Experiment(shutil.copy(FIXTURES / f"experiment-format-4-{name}.srsb", tmp_path))
    arms = experiment.assign().to_frame()
    assert abs(arms.treatment.sum() - share * len(arms)) <= 1
    experiment.observe(arms.assign(sales=np.arange(len(arms))))
    assert experiment.verify().to_dict() == {"ok": True, "periods": 4, "redrawn": 4, "problems": []}
    means = experiment.export().dropna(subset="assigned_at").groupby(["date", "treatment"]).sales.mean().unstack()
    result = experiment.analyze(draws=9)
    assert result.estimate == pytest.approx(np.mean(means[1] - means[0]))
    assert [note in each for each in result.notes if "earlier release" in each] == [True] * bool(note)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crossover", "pairs", "bernoulli"])
def test_experiments_of_format_5_verify_and_go_on(tmp_path, name):
    experiment = srsb.Experiment(shutil.copy(FIXTURES / f"experiment-format-5-{name}.srsb", tmp_path))
    advance(experiment)
    assert experiment.verify().to_dict() == {"ok": True, "periods": 5, "redrawn": 5, "problems": []}


@pytest.mark.slow
def test_kills_races_and_a_full_disk_lose_nothing():
    assert "Nothing was lost" in python(ROOT / "scripts" / "stress" / "crash_test.py", "--kills", 4).stdout
