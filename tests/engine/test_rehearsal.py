"""What users' calls would compile on a GPU, by JAX's CUDA compiler. No card is needed."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.helpers import ROOT, python

has_compiler = find_spec("jax_plugins") is not None or (Path(sys.prefix) / "cuda-compiler").is_dir()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not has_compiler, reason="`make test-slow` installs CUDA's compiler"),
]


@pytest.mark.parametrize(
    ("card", "cases"),
    [
        ("h100", ""),  # all of them
        ("t4", "200-units million-units 10-million-generated first-comparison own-study exact-test"),
        ("l4", "200-units 100000-units own-model kernel"),
    ],
    ids=["h100", "t4", "l4"],
)
def test_users_calls_compile_for_a_card(card, cases):
    done = python(ROOT / "tests" / "programs" / "rehearsal.py", card, *cases.split(), timeout=850)
    assert len(done.stdout.splitlines()) == (len(cases.split()) or 20)


def test_the_cost_on_an_h100_with_a_cache():
    figures = json.loads(python(ROOT / "scripts" / "accelerator_cost.py", "--device", "h100", "--json").stdout)
    assert figures["compile_seconds"] > 0
    assert 0 < figures["working_megabytes"] < figures["budgeted_megabytes"]
