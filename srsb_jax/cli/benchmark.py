"""The command that checks and times this machine."""

from typing import Annotated

import typer

import srsb_jax as srsb
from srsb_jax.cli import options as o
from srsb_jax.cli.options import option
from srsb_jax.cli.output import failure, show


def benchmark(
    quick: Annotated[bool, option("Time only 200 units and a million, and each once.", "--quick")] = False,
    as_json: o.Json = False,
) -> None:
    """Check this machine's GPU, TPU or CPU against exact values, and time it. A failed check exits with 1."""
    result = srsb.benchmark(quick=quick)
    show(result, as_json, **({} if result.passed else failure("check_failed", "A check of this machine failed.")))
    if not result.passed:
        raise typer.Exit(1)
