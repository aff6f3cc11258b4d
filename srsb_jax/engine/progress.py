"""The progress bar."""

import sys
from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(show: bool | None, total: int, unit: str, label: str = "", done: int = 0) -> "tqdm":
    """A text bar, which needs no notebook extension and is drawn in place in notebooks too.

    With `show` left open, it appears after two seconds if somebody is likely to be watching.
    """
    from tqdm import tqdm

    is_attended = "ipykernel" in sys.modules or sys.stderr.isatty()
    is_wanted = is_attended if show is None else show
    hidden = not is_wanted or jax.process_index() > 0
    return tqdm(None, label, total, initial=done, unit=unit, disable=hidden, delay=0 if show else 2, leave=False)
