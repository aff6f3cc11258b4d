"""The notebooks and the examples in the docs are run as they stand."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

import srsb_jax as srsb
from srsb_jax.cli.app import app
from tests import interface
from tests.helpers import ROOT, python


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook(path, monkeypatch):
    nbformat, nbclient, _ = map(pytest.importorskip, ("nbformat", "nbclient", "ipykernel"))
    monkeypatch.setenv("SRSB_SMALL", "1")
    assert nbformat.read(path, 4).cells[0].source.startswith("# ")
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=400).execute()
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


NUMBER = r"-?\d(?:[\d,]*\d)?(?:\.\d+)?"


def agrees(quoted, real, percentage):
    """But for the last digit, which another processor may change by deciding a close call otherwise."""
    decimals = len(quoted.partition(".")[2])
    ours, theirs = (float(each.replace(",", "")) for each in (quoted, real))
    margin = 2 * 10.0**-decimals if decimals else percentage
    if quoted.startswith(("0.", "-0.")) and not percentage:  # such as a bias, which is all noise
        margin = max(margin, 0.02)
    return abs(ours - theirs) <= margin + 1e-9


def assert_shown(text, output):
    """Each quoted output is in the real one."""
    for quoted in blocks(text, "output"):
        words = re.findall(rf"{NUMBER}|\S", quoted)
        pattern = r"\s*".join(f"({NUMBER})" if re.fullmatch(NUMBER, word) else re.escape(word) for word in words)
        numbers = re.findall(rf"({NUMBER})(%?)", quoted)
        assert any(
            all(agrees(ours, real, bool(sign)) for (ours, sign), real in zip(numbers, found.groups(), strict=True))
            for found in re.finditer(pattern, output)
        ), f"{quoted}\nis not in\n{output}"


@pytest.mark.parametrize(
    "real",
    ["87.0% 6.67 60 -1.3", "95.6% 6.67 60 -1.3", "95.2% 6.75 60 -1.3", "95.2% 6.67 61 -1.3", "95.2% 6.67 60 1.3"],
)
def test_another_figure_than_the_quoted_one_is_noticed(real):
    text = "```output\n95.2% 6.67 60 -1.3\n```"
    assert_shown(text, "coverage 95.3%  6.66 60 -1.3")
    with pytest.raises(AssertionError, match="is not in"):
        assert_shown(text, real)


def examples(path):
    """The shell and the Python that a page shows. A script for a scheduler has a test of its own."""
    commands = [block for block in blocks(page(path), "sh") if not block.startswith("#!")]
    return "\n".join(commands), "\n".join(blocks(page(path), "python"))


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These show nothing to run. `test_what_a_page_mentions_exists` is what checks them.
WITHOUT_EXAMPLES = {"api", "development", "evidence", "formats", "index", "method", "performance", "terms"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in PAGES if path.stem not in WITHOUT_EXAMPLES], ids=lambda path: path.stem
)
def test_a_page_s_examples(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands, code = examples(path)
    assert commands or code
    output = shell(commands, tmp_path)
    exec(code, {})
    assert_shown(page(path), output + capsys.readouterr().out)
    if path.stem == "tutorial":
        assert re.search("^srsb start .*", output, re.MULTILINE)[0] in page(path)
        assert "Treatment raised sales" in (tmp_path / "report.html").read_text(encoding="utf-8")


def false_mentions(text):
    """The commands, flags, files, make targets, dotted names and keyword arguments in a text that do not exist."""
    declared = interface.names() | interface.flags()
    flags = {key.split()[2] for key in declared if key.startswith("srsb ") and len(key.split()) == 3} | {
        "--help",
        "--version",
    }
    prose = re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)
    false = [name for name in re.findall(r"^::: (\S+)", prose, re.MULTILINE) if not _resolves(name)]
    for code in re.findall(r"`([^`]+)`", prose):
        command = re.match(r"srsb ([a-z]+)", code)
        if command and command[1] not in typer.main.get_command(app).commands:
            false.append(code)
        for flag in re.findall(r"--[a-z][a-z-]*", code) if "scripts/" not in code else ():
            false += [flag] * (
                f"srsb {command[1]} {flag}" not in declared if command and flag != "--help" else flag not in flags
            )
        for file in re.findall(r"\b[\w/-]+/[\w-]+\.(?:py|sh|ipynb)\b", code):
            false += [file] * (not (ROOT / file).exists() and not (ROOT / "srsb_jax" / file).exists())
        for target in re.findall(r"^make ([\w-]+)", code):
            false += [target] * (f"\n{target}:" not in page("Makefile"))
        call = re.match(r"(?:srsb\.)?([\w.]+)\((.*)\)", code)
        if call and call[1] in declared and f"{call[1]}(**)" not in declared:
            false += [
                f"{call[1]}({name}=)"
                for name in re.findall(r"(\w+)=", call[2])
                if f"{call[1]}({name}=)" not in declared
            ]
    return false


def _resolves(name):
    module, _, attribute = name.rpartition(".")
    return find_spec(module) is not None and hasattr(import_module(module), attribute)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_what_a_page_mentions_exists(path):
    assert false_mentions(page(path)) == []
    assert any(examples(path)) == (path.stem not in WITHOUT_EXAMPLES)


def test_a_false_mention_is_noticed():
    wrong = (
        "`srsb launch`",
        "`srsb stop --periods 2`",
        "`--quickly`",
        "`scripts/none.py`",
        "`make it`",
        "`Design(size=2)`",
    )
    assert [len(false_mentions(text)) for text in (*wrong, "::: srsb_jax.data.panel.Frame")] == [1] * 7


@pytest.mark.parametrize(
    "toy",
    [
        *("samplers/test_toy_sampler.py", "estimators/test_toy_estimand.py", "parts/test_bernoulli.py"),
        *("parts/test_schedule.py", "parts/test_running_sum.py", "parts/test_largest_difference.py"),
    ],
)
def test_the_recipes_are_the_toys_that_are_tested(toy):
    recipe = re.search(r"^@dataclass.*?\n\n\n", page(f"tests/{toy}"), re.DOTALL | re.MULTILINE)[0]
    assert recipe in page("docs/extending.md")


def test_the_readme_s_example(capsys):
    (example,) = blocks(page("README.md"), "python")
    exec(example, {})
    assert "The most precise design is srsb" in capsys.readouterr().out


@pytest.mark.slow
def test_the_daily_script_waits_repeats_ramps_and_carries_on_after_a_missed_day():
    assert "The daily script held" in python(ROOT / "scripts" / "stress" / "daily_script.py", "--stand-in").stdout


def test_every_code_of_a_failure_is_in_the_docs():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "srsb_jax").rglob("*.py"))
    codes = set(re.findall(r'(?:\bcode ?= ?|failure\()"(\w+)"', source))
    assert len(codes) > 10 and not [code for code in codes if f"`{code}`" not in page("docs/scheduler.md")]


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
