"""The one error and the one warning that the package raises on its own account."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class SrsbWarning(UserWarning):
    """A result was computed, but needs care in reading."""


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a warning that points at the caller's own line."""
    frame, level = _getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, SrsbWarning, stacklevel=level)


def some(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted for a message."""
    values = list(values)
    shown = ", ".join(repr(str(value)[:60]) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
