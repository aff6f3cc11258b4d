"""The notebooks and the examples in the docs are run as they stand."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import typer
from nbclient import NotebookClient

import srsb_jax as srsb
from srsb_jax.cli.app import app
from tests.helpers import ROOT


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("SRSB_SMALL", "1")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})}
    assert ("text/plain" if "own-model" in path.name else "image/png") in shown


@pytest.mark.slow
def test_the_walk_through_goes_from_a_plan_to_the_report(tmp_path):
    walk = page("docs/live.md").split("\n## ")[1]
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "\n".join([*blocks(walk, "sh"), "srsb analyze experiment.srsb --json"])
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    recommended = re.search("^srsb start .*", done.stdout, re.MULTILINE)[0]
    assert recommended in walk
    result = json.loads(done.stdout.splitlines()[-1])
    assert abs(result["estimate"] - 0.05 * result["control_mean"]) < 4 * result["std_error"]
    assert "The data show an effect" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_readme_s_example(capsys):
    (example,) = blocks(page("README.md"), "python")
    exec(example, {})
    assert "The most precise design is srsb" in capsys.readouterr().out


def test_the_reference_lists_every_public_name_and_option():
    assert not [name for name in (*srsb.__all__, *srsb.populations.__all__) if f"`{name}" not in page("docs/python.md")]
    commands = typer.main.get_command(app).commands
    flags = {flag for command in commands.values() for each in command.params for flag in each.opts if flag[0] == "-"}
    words = *flags, *(f"srsb {name}" for name in commands)
    assert not [word for word in words if not re.search(rf"{word}(?![\w-])", page("docs/commands.md"))]


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        targets = re.findall(r"\]\((?!http)([^)#]+)", page(path))
        assert not [target for target in targets if not (path.parent / target).exists()], path
