import csv
import io
import json

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import invoke, long_table, python
from tests.live.driving import HISTORY, MARKET, SEED, advance, engine_run, outcomes, start
from tests.live.driving import PERIODS as COUNT


@pytest.mark.slow
def test_one_process_a_step_gives_what_the_engine_gives(tmp_path):
    def command(*words):
        return python("-m", "srsb_jax", *words, cwd=tmp_path).stdout

    long_table(MARKET.window(0, HISTORY)).to_csv(tmp_path / "history.csv", index=False)
    command("start", "test.srsb", "--history", "history.csv", "--periods", COUNT, "--seed", SEED)
    run = engine_run("blocked-srsb")
    for period in range(COUNT):
        table = pd.read_csv(io.StringIO(command("assign", "test.srsb")))
        assert list(table.columns) == ["geo", "date", "treatment"]
        assert np.array_equal(table.treatment, run.assignments[0, :, period])
        outcomes(period, table.treatment).to_csv(tmp_path / "day.csv", index=False)
        command("observe", "test.srsb", "day.csv")
    result = json.loads(command("analyze", "test.srsb", "--json"))
    assert result["estimate"] == pytest.approx(run.estimates[0], rel=1e-5)
    assert result["std_error"] == pytest.approx(run.std_errors[0], rel=1e-4)


def test_status_and_help_load_no_jax(tmp_path):
    path = advance(start(tmp_path / "test.srsb"), 1).path
    for words in (["status", path], ["--help"], ["assign", "--help"], ["assign", path, "--period", "2025-01-09"]):
        lines = python("-X", "importtime", "-m", "srsb_jax", *words).stderr.splitlines()
        imported = {line.split("|")[-1].strip() for line in lines}
        assert "typer" in imported
        assert not imported & {"jax", "pandas"}


def test_names_that_a_spreadsheet_would_run_stay_text(tmp_path):
    names = ["=1+1", "+SUM(A1)", "-2", "@x", "'=quoted", "[bold]007"]
    path, sheet = tmp_path / "test.srsb", tmp_path / "sheet.csv"
    srsb.Experiment.start(path, srsb.Panel(np.arange(12.0).reshape(6, 2) ** 2, units=names), periods=2)
    header, *rows = csv.reader(io.StringIO(invoke("assign", path).stdout))
    assert [row[0] for row in rows] == [f"'{name}" for name in names[:5]] + names[5:]
    pd.DataFrame(rows, columns=header).assign(outcome=-np.arange(6.0)).to_csv(sheet, index=False)
    assert invoke("observe", path, sheet).exit_code == 0

    assert json.loads(invoke("assign", path, "--json").stdout)["units"] == names
    invoke("export", path, "--out", tmp_path / "all.parquet")
    for table in (
        pd.read_parquet(tmp_path / "all.parquet"),
        pd.DataFrame(json.loads(invoke("export", path, "--json").stdout)),
    ):
        assert table.unit[:6].tolist() == names
        assert table.outcome[12:18].tolist() == [0, -1, -2, -3, -4, -5]
    assert "\n'=1+1," in invoke("export", path).stdout


def test_verify_exits_with_1_after_an_edit_and_outputs_cannot_replace_the_experiment(tmp_path):
    path = advance(start(tmp_path / "test.csv"), 1).path
    assert invoke("verify", path).exit_code == 0
    assert "also the input" in invoke("export", path, "--out", path).stderr
    path.write_bytes(path.read_bytes().replace(b'"carryover": 0', b'"carryover": 1'))
    assert invoke("verify", path).exit_code == 1
    assert "edited" in invoke("analyze", path).stderr
