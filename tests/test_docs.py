"""The notebooks and the examples in the docs are run as they stand."""

import dataclasses
import inspect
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
from tests.helpers import ROOT, long_table


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("SRSB_SMALL", "1")
    assert nbformat.read(path, 4).cells[0].source.startswith("# ")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})}
    assert ("text/plain" if "own-model" in path.name else "image/png") in shown


def shell(script, folder, **more):
    environment = os.environ | {
        "PATH": os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    }
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=environment | more, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_shown(text, output):
    """Each quoted output is the real one, but for the last digits that another processor may change."""
    for quoted in blocks(text, "output"):
        pattern = r"\s*".join(
            "([\\d,.]+)" if word[0].isdigit() else re.escape(word) for word in re.findall(r"\d[\d,.]*|[^\s\d]", quoted)
        )
        found = re.search(pattern, output)
        assert found, f"{quoted}\nis not in\n{output}"
        ours, real = (
            [float(each.replace(",", "").rstrip(".")) for each in part]
            for part in (re.findall(r"\d[\d,.]*", quoted), found.groups())
        )
        assert ours == pytest.approx(real, rel=0.1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.stem
)
def test_a_page_s_examples(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands = [block for block in blocks(page(path), "sh") if not block.startswith("#!")]
    output = shell("\n".join(commands), tmp_path)
    exec("\n".join(blocks(page(path), "python")), {})
    assert_shown(page(path), output + capsys.readouterr().out)
    if path.stem == "tutorial":
        assert re.search("^srsb start .*", output, re.MULTILINE)[0] in page(path)
        assert "Treatment raised sales" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_readme_s_example(capsys):
    (example,) = blocks(page("README.md"), "python")
    exec(example, {})
    assert "The most precise design is srsb" in capsys.readouterr().out


@pytest.mark.slow
def test_the_scheduler_carries_on_after_a_missed_day(tmp_path):
    (script,) = [block for block in blocks(page("docs/live.md"), "sh") if block.startswith("#!")]
    long_table(market := srsb.populations.marketplace(21, 8)).to_csv(tmp_path / "all.csv", index=False)
    programs = {
        "daily.sh": script,
        "date": 'echo "$TODAY"',
        "export-sales": """awk -F, -v today="$TODAY" 'NR == 1 || $2 < today' all.csv""",
        "apply-treatment": 'sed -n 2p "$1" >> applied',
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}")
        (tmp_path / name).chmod(0o700)
    experiment = srsb.Experiment.start(tmp_path / "experiment.srsb", market.window(0, 3), periods=5)
    days = ["2025-01-09", "2025-01-11", "2025-01-11", "2025-01-12"]
    for day in days:
        shell("./daily.sh", tmp_path, TODAY=day)
    assert re.findall(r"2025[-\d]+", (tmp_path / "applied").read_text()) == days
    assert [row["skipped"] for row in experiment.status().balance] == [False, True, False, False]


def test_help_describes_every_argument():
    named = [getattr(module, name) for module in (srsb, srsb.populations) for name in module.__all__]
    methods = [
        getattr(each, name)
        for each in named
        if inspect.isclass(each)
        for name in vars(each)
        if name[0] != "_" and hasattr(each, name)
    ]
    for each in (*named, *methods):
        if inspect.isfunction(each) or inspect.ismethod(each) or dataclasses.is_dataclass(each):
            arguments, text = set(inspect.signature(each).parameters) - {"self"}, inspect.getdoc(each) or ""
            assert not [name for name in arguments if not re.search(rf"\b{name}\b.*:|`{name}`", text)], each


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
