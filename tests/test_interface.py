"""Every name, argument, default, flag and JSON key of a release is still there. `interface.py` records them."""

import json

import pytest

from tests import interface
from tests.helpers import ROOT

RELEASES = {
    path.stem.removeprefix("interface-"): json.loads(path.read_text())
    for path in sorted((ROOT / "tests" / "fixtures").glob("interface-*.json"))
}
# What the first release has that is now written otherwise, and why its programs still work.
REWRITTEN = {
    "Population(effects=) place": None,  # `arm_effects` has its place, and takes the same array
    "plan(carryover=)": None,  # 0 unless the newer `decay` is given
    "srsb plan --carryover": None,
    "srsb simulate --carryover": None,
    "srsb plan --designs": None,  # chosen from the history; the answer has the same keys
    "srsb analyze --metric takes": "several",  # a single one means what it did
}
# The same for the first two releases.
REWRITTEN_SINCE = {
    "plan(periods=)": None,  # 14 and 28, unless the designs are left to the plan too
    "srsb plan --periods": "auto",  # the shortest that is enough; the answer has the same keys
    "srsb simulate --warmup": None,  # 1, unless the newer --periods or auto is given
}
# The same for all three. A single --unit means what it did.
WIDENED = {f"srsb {command} --unit takes": "several" for command in ("analyze", "observe", "plan", "simulate", "start")}


def breaks(released, now):
    """An argument that was required may have become optional."""
    return {
        key: (value, now.get(key, "gone"))
        for key, value in released.items()
        if key not in now or (now[key] != value and value != interface.REQUIRED)
    }


def newly_required(released, now):
    owners = {key.split("(")[0] for key in released if "(" in key}
    owners |= {" ".join(key.split()[:2]) for key in released if key.startswith("srsb ")}
    added = [key for key, value in now.items() if value == interface.REQUIRED and key not in released]
    return [key for key in added if key.split("(")[0] in owners or " ".join(key.split()[:2]) in owners]


@pytest.mark.parametrize("release", RELEASES)
def test_names_arguments_defaults_and_flags(release):
    released, now = RELEASES[release]["declared"], interface.names() | interface.flags()
    if release == "74d73ec":
        now = dict.fromkeys(REWRITTEN) | now
        released = released | REWRITTEN
    if release != "e49bcc0":
        released = released | REWRITTEN_SINCE
    assert breaks(released | WIDENED, now) == {}
    assert newly_required(released, now) == []


@pytest.mark.slow
def test_attributes_columns_and_json_keys_of_results():
    now = interface.outputs()
    assert {release: breaks(each["returned"], now) for release, each in RELEASES.items()} == {
        "74d73ec": {},
        "2c537dd": {},
        "e49bcc0": {},
    }


def test_each_kind_of_break_shows():
    released = RELEASES["2c537dd"]["declared"]
    for key, value in (
        ("simulate(replications=)", 100),
        ("analyze(design=) place", 2),
        ("srsb start --periods takes", "nothing"),
    ):
        assert list(breaks(released, released | {key: value})) == [key]
    assert list(breaks(released, {key: value for key, value in released.items() if key != "Panel.window"})) == [
        "Panel.window"
    ]
    assert (
        len(newly_required(released, released | dict.fromkeys(["draw(key=)", "srsb stop --why"], interface.REQUIRED)))
        == 2
    )
