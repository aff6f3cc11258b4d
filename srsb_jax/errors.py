"""The one error and the one warning that the package raises on its own account."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe
from typing import SupportsInt

_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Attributes:
        code: the kind of fault, for programs. It stays the same in later releases, as the message may not.
    """

    def __init__(self, *message: object, code: str = "bad_input") -> None:
        super().__init__(*message)
        self.code = code

    @property
    def retry(self) -> bool:
        """Whether the very same call may succeed later, once more data have arrived."""
        return self.code in ("missing_data", "incomplete_file")


class SrsbWarning(UserWarning):
    """A result was computed, but needs care in reading."""


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a warning that points at the caller's own line."""
    frame = _getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        warnings.warn(message, SrsbWarning, stacklevel=level)


def printable(value: object) -> str:
    """The text as typed, but with control characters spelled out, so that a terminal does not obey them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: repr(match[0])[1:-1], str(value))


def printable_lines(value: object) -> str:
    """The same, for text whose line breaks are ours."""
    return "\n".join(map(printable, str(value).split("\n")))


def some(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted for a message."""
    values = list(values)
    shown = ", ".join(f"'{printable(value)[:80]}'" for value in values[:most])
    if len(values) <= most:
        return shown
    return f"{shown} and {len(values) - most:,} more"


def counted(count: SupportsInt, noun: str) -> str:
    """Like "1 gap" or "1,200 gaps"."""
    ending = "" if int(count) == 1 else "s"
    return f"{int(count):,} {noun}{ending}"


def missing_package(name: str) -> str:
    """The cause and the remedy, for one that only some features need."""
    return f"the package {name} is not installed; add it with pip install {name}"
