"""Read a table while JAX loads. Both are mostly imports, which threads cannot overlap."""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

import srsb_jax as srsb
from srsb_jax.aliases import Json
from srsb_jax.cli.options import Reading
from srsb_jax.cli.output import tell
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError, warn

_MOST_BYTES = 2**24  # beyond this, reading wants all the cores, and its result is too large to send


def read_panel(file: Path, options: Json) -> Panel:
    small = file.is_file() and file.stat().st_size < _MOST_BYTES
    # Forking is safe on Linux alone, and only before JAX or Arrow has started threads.
    if not small or sys.platform != "linux" or {"jax", "pyarrow"} & sys.modules.keys():
        return srsb.read_panel(file, **options)
    try:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        reading = pool.submit(_read, file, options)
    except (OSError, NotImplementedError):  # some sandboxes allow no second process
        return srsb.read_panel(file, **options)
    with pool:
        import_module("jax")
        panel, messages = reading.result()
    warn(messages)
    return panel


def _read(file: Path, options: Json) -> tuple[Panel, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        return srsb.read_panel(file, **options), [str(each.message) for each in caught]


def history_in(file: Path | None, reading: Reading) -> Panel:
    """Without a file, a generated one."""
    if file is not None:
        return read_panel(file, reading.given())
    if reading.given():
        raise InputError(f"{reading.flags()[0]} describes a file, but none was given. Give the FILE too.")
    panel = srsb.populations.marketplace()
    geos, days = panel.outcomes.shape
    tell(f"No file given: using a built-in generated marketplace of {geos} geos and {days} days.")
    return panel
