"""What `--help` shows first: an example, and the few options that matter."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from typer.core import TyperCommand, TyperGroup
from typer.models import OptionInfo

from srsb_jax.cli.output import failure, print_data, to_json

_KINDS = {int: "N", float: "NUMBER", Path: "PATH"}


class Guide(NamedTuple):
    example: str
    first: str = ""  # flags, if the command has many


# In this order the examples also run, one after the other.
GUIDES = {
    "example": Guide("sales.csv"),
    "simulate": Guide(
        "sales.csv --effect 2% --designs auto --periods 28", "--effect --designs --periods --carryover --report"
    ),
    "plan": Guide("sales.csv --effect 2% --report plan.html", "--effect --periods --power --carryover --report"),
    "start": Guide(
        "trial.srsb --history sales.csv --periods 14 --forecast", "--history --periods --design --forecast --carryover"
    ),
    "assign": Guide("trial.srsb --period 2025-03-03 --out assignment.csv"),
    "observe": Guide("trial.srsb today.csv", "--revise --missing --ignore-unknown-units"),
    "status": Guide("trial.srsb"),
    "skip": Guide("trial.srsb --period 2025-03-04"),
    "extend": Guide("trial.srsb --periods 7"),
    "change": Guide("trial.srsb --shares 0.8,0.2", "--shares --units"),
    "retire": Guide("trial.srsb geo-07"),
    "stop": Guide("trial.srsb"),
    "verify": Guide("trial.srsb"),
    "export": Guide("trial.srsb --out record.csv"),
    "analyze": Guide("trial.srsb --report result.html", "--method --carryover --metric --treatment --design --report"),
    "reproduce": Guide("covariate --quick"),
    "benchmark": Guide("--quick"),
}


def guided(command: Callable[..., None]) -> Callable[..., None]:
    """With its example under its summary, and its options in the order and the panels of its `Guide`."""
    guide = GUIDES[command.__name__]
    first = guide.first.split()
    by_flag = {_flag(each): _described(each, first) for each in inspect.signature(command).parameters.values()}
    leading = [by_flag.pop(flag) for flag in first]
    ordered = [*leading, *by_flag.values()]

    command.__doc__ = f"{command.__doc__}\n\nExample: srsb {command.__name__} {guide.example}"
    command.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in ordered}
    return command


def _flag(parameter: inspect.Parameter) -> str:
    """Under `Annotated`, Typer keeps a flag that is spelt out as the option's `default`."""
    spelt = get_args(parameter.annotation)[1].default
    return spelt if isinstance(spelt, str) else f"--{parameter.name.replace('_', '-')}"


def _described(parameter: inspect.Parameter, first: list[str]) -> inspect.Parameter:
    """An option gets its panel, and a plain word for its kind of value in place of Python's type."""
    kind, shared = get_args(parameter.annotation)
    if not isinstance(shared, OptionInfo):
        return parameter
    option = copy.copy(shared)
    option.metavar = next((word for plain, word in _KINDS.items() if plain in (kind, *get_args(kind))), "TEXT")
    if _flag(parameter) in first:
        option.rich_help_panel = None
    elif first and not option.rich_help_panel:
        option.rich_help_panel = "More options"
    return parameter.replace(annotation=Annotated[kind, option])


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _usage_as_data("--json" in args):
            return super().parse_args(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class Group(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        with _usage_as_data("--json" in args):
            return super().resolve_command(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


@contextmanager
def _usage_as_data(as_json: bool) -> Iterator[None]:
    """A command line that cannot be parsed is a failure like any other. Typer does not export its error's class."""
    try:
        yield
    except Exception as error:
        if as_json and hasattr(error, "format_message"):
            print_data(to_json(failure("usage", error.format_message())))
        raise


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    """Some releases of Typer would print "<bool>" after each."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = " "
    return parameters
