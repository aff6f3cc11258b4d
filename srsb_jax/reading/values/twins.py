"""Names that are probably one unit, written in two ways: "Boston" and "Boston.", "<b>Boston</b>" or "Bostn"."""

import difflib
import html
import re
import unicodedata
from collections.abc import Sequence

from srsb_jax.errors import some

_MOST_SUSPECTS = 50
_MOST_COMPARED = 5000  # names that a misspelling is looked for among


def _letters(name: str) -> str:
    """Without markup, accents, case, spacing, punctuation and leading zeros."""
    text = html.unescape(re.sub(r"<[^<>]*>", "", name))
    text = re.sub(r"(?<=\d)\.0+$", "", text)
    text = re.sub(r"(?<!\d)0+(?=\d)", "", text)
    words = re.findall(r"\d+|[^\W\d_]", unicodedata.normalize("NFKD", text).casefold())
    return "".join(f"<{word}>" if word.isdecimal() else word for word in words)


def near_twins(suspects: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """For those of the first few `suspects` that have one, another of the `names` that is nearly the same."""
    by_letters: dict[str, list[str]] = {}
    for name in names:
        by_letters.setdefault(_letters(name), []).append(name)
    twins: dict[str, str] = {}
    for suspect in suspects[:_MOST_SUSPECTS]:
        letters = _letters(suspect)
        alike = [name for name in by_letters.get(letters, []) if name != suspect and letters]
        if not alike and len(by_letters) <= _MOST_COMPARED:
            alike = [by_letters[other][0] for other in _misspellings(letters, list(by_letters))]
        if alike and twins.get(alike[0]) != suspect:
            twins[suspect] = alike[0]
    return twins


def _misspellings(letters: str, others: list[str]) -> list[str]:
    """Names with other numbers are other units. So are those like "zone a" and "zone b", of which there are many."""
    numbers = re.findall(r"\d+", letters)
    if len(re.sub(r"<\d+>", "", letters)) < 5:
        return []
    close = difflib.get_close_matches(letters, [other for other in others if other != letters], 20, 0.82)
    close = [other for other in close if re.findall(r"\d+", other) == numbers]
    return close if len(close) == 1 else []


def in_pairs(twins: dict[str, str]) -> str:
    """For a message."""
    shown = "; ".join(f"{some([name])} and {some([twin])}" for name, twin in list(twins.items())[:5])
    if len(twins) <= 5:
        return shown
    return f"{shown}; and {len(twins) - 5} more pairs"
