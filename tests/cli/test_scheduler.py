"""What a scheduler relies on: failures and the next action as data, safe repeats, and standard input."""

import gzip
import json

import pytest
from typer.testing import CliRunner

import srsb_jax as srsb
from srsb_jax.cli.app import app
from srsb_jax.live.store import database
from tests.helpers import long_table
from tests.live.driving import FUTURE, HISTORY, MARKET, outcomes

PAST = long_table(MARKET.window(0, HISTORY)).to_csv(index=False)
START = "start test.srsb --history - --periods 5"
DAYS = [str(day) for day in FUTURE.periods]


def run(line, piped=None):
    done = CliRunner().invoke(app, [*line.split(), "--json"], input=piped)
    return done.exit_code, json.loads(done.stdout)


@pytest.fixture(autouse=True)
def _started(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(START, PAST)[0] == 0


def day(period, more=0.0):
    return outcomes(period, more).to_csv(index=False)


@pytest.mark.parametrize(
    ("line", "piped", "code", "retry"),
    [
        (f"assign test.srsb --period {DAYS[1]}", None, "missing_data", True),
        ("analyze test.srsb", None, "missing_data", True),
        ("observe test.srsb late.csv", None, "incomplete_file", True),
        ("observe test.srsb -", "", "incomplete_file", True),
        ("observe test.srsb -", "geo,date,sales\n", "incomplete_file", True),
        (f"assign test.srsb --period {DAYS[3]}", None, "out_of_order", False),
        ("observe test.srsb -", day(1), "out_of_order", False),
        ("assign test.srsb --period 2030-01-01", None, "no_such_period", False),
        ("observe test.srsb -", day(0).replace("geo-01", "Aarhus"), "unknown_units", False),
        (
            "observe test.srsb -",
            PAST.replace("geo-01", "*").replace("geo-02", "geo-01").replace("*", "geo-02"),
            "conflict",
            False,
        ),
        (START, PAST, "exists", False),
        ("status other.srsb", None, "no_experiment", False),
        ("change test.srsb --shares half", None, "bad_input", False),
        ("extend test.srsb --periods many", None, "usage", False),
        ("launch", None, "usage", False),
    ],
    ids=range(15),
)
def test_a_failure_has_a_code_and_says_whether_to_retry(line, piped, code, retry):
    run("assign test.srsb")
    status, printed = run(line, piped)
    assert status == 2 and list(printed) == ["error"]
    assert (printed["error"]["code"], printed["error"]["retry"]) == (code, retry)
    assert printed["error"]["message"] and "=True" not in printed["error"]["message"]


def test_a_locked_file_exits_with_1_and_is_worth_a_retry(monkeypatch, tmp_path):
    monkeypatch.setattr(database, "_SECONDS_TO_WAIT", 0)
    with database.transaction(tmp_path / "test.srsb", write=True):
        status, printed = run("assign test.srsb")
    assert (status, printed["error"]["code"], printed["error"]["retry"]) == (1, "locked", True)


def test_the_next_action_leads_through_the_experiment():
    taken = []
    while (action := run("status test.srsb")[1]["next_action"])["action"] != "analyze":
        taken.append(action["action"])
        if action["action"] == "assign":
            assert run(f"assign test.srsb --period {action['period']}")[0] == 0
        else:
            assert action["missing"] == [{"period": action["period"], "column": "sales", "units": list(MARKET.units)}]
            assert run("observe test.srsb -", gzip.compress(day(DAYS.index(action["period"])).encode()))[0] == 0
    assert taken == ["assign", "observe"] * 5
    assert run("skip test.srsb --before 2025-01-14")[0] == 0  # the day after the end


def test_a_start_is_safe_to_repeat_but_not_with_other_settings(tmp_path):
    run("assign test.srsb")
    run("extend test.srsb --periods 2")
    content = (tmp_path / "test.srsb").read_bytes()
    assert run(f"{START} --exist-ok", PAST)[1]["assigned"] == 1
    for other, what in (("--seed 1", "seed"), ("--hold 2", "design"), ("--margin 1%", "outcome metric")):
        status, printed = run(f"{START} --exist-ok {other}", PAST)
        assert status == 2 and f"differs in its {what}." in printed["error"]["message"]
    assert (tmp_path / "test.srsb").read_bytes() == content


@pytest.mark.parametrize("end", ["8", "2025-01-16", "16.01.2025"])
def test_an_extension_to_an_end_is_safe_to_repeat_and_undoes_no_stop(end):
    run("assign test.srsb")
    assert [run(f"extend test.srsb --to {end}")[1]["periods"] for _ in range(2)] == [8, 8]
    run("stop test.srsb")
    assert run(f"extend test.srsb --to {end}")[1]["stopped"]


def test_a_small_share_starts_without_blocks_and_says_so():
    line = "start small.srsb --history - --periods 5 --shares 0.9,0.1 --phase 2:0.5,0.5"
    assert run(line, PAST)[1]["shares"] == [0.9, 0.1]
    assert srsb.Experiment("small.srsb").design.schedule == ((0, (0.9, 0.1)), (2, (0.5, 0.5)))
    line = "start canary.srsb --history - --periods 5 --shares 0.9,0.1"
    started = CliRunner().invoke(app, line.split(), input=PAST)
    assert "blocks need 100 units" in started.stderr
    assert srsb.Experiment("canary.srsb").design.name == "srsb"


def test_a_file_that_cannot_be_written_leaves_the_failure_as_the_only_json(monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("srsb_jax.cli.live.write_whole", full)
    status, printed = run("assign test.srsb --out arms.csv")
    assert (status, printed["error"]["code"], printed["error"]["retry"]) == (1, "machine", True)
