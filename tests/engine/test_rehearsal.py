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
        ("h100", "even"),  # all of them, in two halves
        ("h100", "odd"),
        ("t4", "200-units million-units 10-million-generated first-comparison own-study exact-test"),
        ("l4", "200-units 100000-units own-model kernel"),
    ],
    ids=["h100-even", "h100-odd", "t4", "l4"],
)
def test_users_calls_compile_for_a_card(card, cases):
    done = python(ROOT / "tests" / "programs" / "rehearsal.py", card, *cases.split(), timeout=850)
    assert len(done.stdout.splitlines()) == {"even": 15, "odd": 15}.get(cases, len(cases.split()))


@pytest.mark.parametrize("options", ["", "--units 100000 --paths 64 --shares 0.9 0.1"], ids=["halves", "nine stages"])
def test_the_cost_on_an_h100_with_a_cache(options):
    script = ROOT / "scripts" / "accelerator_cost.py"
    figures = json.loads(python(script, "--device", "h100", "--json", *options.split()).stdout)
    assert 0 < figures["launches_per_period"] <= 1500
    assert figures["compile_seconds"] > 0
    assert 0 < figures["working_megabytes"] < figures["budgeted_megabytes"]
