"""Results to standard output and to files; everything else to standard error."""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from srsb_jax.cli.options import Outputs
from srsb_jax.cli.spelling import messages_with_flags, with_flags
from srsb_jax.errors import InputError, printable, printable_lines
from srsb_jax.output.files import check_writable, write_whole
from srsb_jax.output.result import Result, plain

if TYPE_CHECKING:
    from srsb_jax.inference.results import Analysis
    from srsb_jax.planning.results import Plan
    from srsb_jax.simulation.compare import Comparison

PLOT_KINDS = (".png", ".svg", ".pdf")
PAGE_KINDS = (".html", ".htm")


def say(message: object, file: TextIO | None = None) -> None:
    print(with_flags(printable_lines(message)), file=file or sys.stdout)


def tell(message: object) -> None:
    say(message, sys.stderr)


def print_data(text: str) -> None:
    """UTF-8 whatever the locale, which under a scheduler is often none. A terminal gets no control characters."""
    if sys.stdout.isatty():
        text = printable_lines(text)
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def to_json(value: object) -> str:
    return json.dumps(messages_with_flags(plain(value)), allow_nan=False) + "\n"


def failure(code: str, message: object, retry: bool = False) -> dict[str, object]:
    """What a scheduler reads under --json. With `retry`, the very same command may succeed later."""
    return {"error": {"code": code, "message": with_flags(str(message)), "retry": retry}}


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for name in rows[0]:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(value)) for value in row.values()))
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    console.print(table)
    console.print()


def show(result: Result, as_json: bool, **more: object) -> None:
    if as_json:
        print_data(to_json(result.to_dict() | more))
    else:
        for rows in (result.table(), *result.more_tables().values()):
            print_table(rows)
        say(result.headline())


def check_output(path: Path | None, kinds: Sequence[str], source: Path | None) -> None:
    """Before the work is done. The ending also keeps an input from being overwritten by mistake."""
    if path is None:
        return
    if path.suffix.lower() not in kinds:
        raise InputError(f"Cannot write {path}. Give a name that ends in {' or '.join(kinds)}.")
    if source and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{path} is also the input. Choose another name.")
    check_writable(path)


class Extras:
    """The page and the plot that a command was asked for."""

    def __init__(self, outputs: Outputs, source: Path | None) -> None:
        self.report = outputs.report
        self.plot = outputs.plot
        check_output(self.report, PAGE_KINDS, source)
        check_output(self.plot, PLOT_KINDS, source)
        self.settings = {"data": source.name if source else "a generated marketplace"}
        if source == Path("-"):
            self.settings["data"] = "standard input"

    def write(self, result: "Comparison | Plan | Analysis", notes: Sequence[str] = (), **settings: str) -> None:
        if self.report:
            from srsb_jax.report.page import page_of

            write_whole(self.report, page_of(result, self.settings | settings, notes, with_flags).encode())
            tell(f"Wrote {self.report}")
        if self.plot:
            write_whole(self.plot, result.plot().encoded(self.plot.suffix[1:].lower()))
            tell(f"Wrote {self.plot}")
