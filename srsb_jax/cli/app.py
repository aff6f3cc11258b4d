"""The command line: its commands, and how they end."""

import functools
import gc
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from srsb_jax.cli import analyze, benchmark, example, live, plan, reproduce, simulate
from srsb_jax.cli.cache import keep_compiled_programs, replace_damaged_program
from srsb_jax.cli.help import Command, Group, guided
from srsb_jax.cli.options import option, with_groups
from srsb_jax.cli.output import failure, print_data, say, tell, to_json
from srsb_jax.errors import InputError, SrsbWarning, printable
from srsb_jax.version import VERSION

app = typer.Typer(cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def _about(version: Annotated[bool, option("Print the version.", "--version")] = False) -> None:
    """Sequentially-rerandomized switchback experiments: simulate, plan, run and analyze.

    To try it: srsb example sales.csv, and then srsb plan sales.csv
    """
    if version:
        say(f"srsb-jax {VERSION}")
        raise typer.Exit


def _with_set_up(command: Callable[..., None]) -> Callable[..., None]:
    """What all commands share: the compile cache, notes on standard error, and how they end.

    Bad input exits with 2 and a failure of the machine with 1, each with one message and no traceback.
    """

    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        @functools.cache
        def note(text: str) -> None:
            if not replace_damaged_program(text):
                tell(f"Note: {printable(text)}")

        try:
            with warnings.catch_warnings(action="always", category=SrsbWarning):
                keep_compiled_programs()
                warnings.showwarning = lambda text, *_, **__: note(str(text))
                command(**arguments)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(1) from None
        except (InputError, OSError, MemoryError) as error:
            tell(f"Error: {printable(error) or 'out of memory'}")
            if arguments.get("as_json"):
                print_data(to_json(_as_data(error)))
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None

    return guarded


def _as_data(error: InputError | OSError | MemoryError) -> dict[str, object]:
    if isinstance(error, InputError):
        return failure(error.code, error, error.retry)
    if isinstance(error, MemoryError):
        return failure("out_of_memory", str(error) or "out of memory")
    return failure("locked" if isinstance(error, TimeoutError) else "machine", error, retry=True)


for _command in (
    *(example.example, simulate.simulate, plan.plan, live.start, live.assign, live.observe, live.status),
    *(live.skip, live.stop, live.extend, live.change, live.retire, live.verify, live.export),
    *(analyze.analyze, reproduce.reproduce, benchmark.benchmark),
):
    app.command(cls=Command)(_with_set_up(guided(with_groups(_command))))  # type: ignore[arg-type]


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing and tracing make many objects and little garbage; sweeping them is a tenth of a short command's time.
    gc.set_threshold(200_000)
    try:
        app(prog_name="srsb")
    finally:
        gc.freeze()
