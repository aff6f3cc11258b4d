import ast
import re

import pytest
import typer

from srsb_jax.cli.app import app
from srsb_jax.cli.spelling import OPTIONS, messages_with_flags, with_flags
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("message", "spelled"),
    [
        ("Give `period_length`, or `exact_names=True`.", "Give --period-length, or --exact-names."),
        ("Use `missing='drop-units'` or `carryover=3`.", "Use --missing drop-units or --carryover 3."),
        (
            "A unit's `shares=(0.8,0.2)` and the arms' `exclude=''`",
            "A unit's --shares 0.8,0.2 and the arms' --exclude ''",
        ),
        ("Skip `period='2025-01-06 04:00'`.", "Skip --period '2025-01-06 04:00'."),
        ("The unit '`exclude`' and `a` need `srsb verify`.", "The unit '`exclude`' and `a` need `srsb verify`."),
    ],
)
def test_an_option_becomes_its_flag_and_a_user_s_text_stays(message, spelled):
    assert with_flags(message) == spelled
    both = {"units": [message], "arms": [{"warnings": [message]}]}
    assert messages_with_flags(both) == {"units": [message], "arms": [{"warnings": [spelled]}]}


def messages():
    """The texts of the library, without its docstrings."""
    for path in (ROOT / "srsb_jax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
        yield from (text for text in texts if isinstance(text, str) and path.parent.name != "cli")


def test_every_option_that_a_message_names_has_a_flag_and_no_message_spells_it():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for each in command.params for flag in each.opts}
    named = {name for text in messages() for name in re.findall(r"(?:^| |\()`([a-z_]+)[`=]", text)}
    named -= {"data", "state", "if"}  # of a model, which has no command
    assert len(named) > 30 and named <= OPTIONS
    assert {with_flags(f"`{name}`") for name in named} <= flags
    assert [text for text in messages() if re.search(r"(^|\s)--[a-z]", text) and "srsb " not in text] == []
