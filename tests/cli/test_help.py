import re
import shlex

import pytest
import typer

from srsb_jax.cli.app import app
from srsb_jax.cli.help import GUIDES
from tests.helpers import invoke


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_has_an_example_and_then_the_options_that_matter(name):
    text = re.sub(r"\x1b\[[\d;]*m", "", invoke(name, "--help").stdout)
    assert f"Example: srsb {name} " in text
    first = GUIDES[name].first.split()
    assert re.findall(r"^[│|] [* ]*(--[a-z-]+)", text, re.MULTILINE)[: len(first)] == first
    assert not re.search(r"--\S+ +<(str|int|float|bool|list)", text)


@pytest.mark.slow
@pytest.mark.repeated
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, guide in GUIDES.items():
        if name == "observe":
            invoke("example", "today.csv", "--assignment", "assignment.csv")
        result = invoke(name, *shlex.split(guide.example))
        assert result.exit_code == 0, (name, result.stderr)
        assert not re.search(r"\b[A-Za-z_.]+\([\w\[']", result.stdout + result.stderr), name  # a repr
