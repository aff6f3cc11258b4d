"""Numbers and treatments as people write them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, some
from srsb_jax.reading.table import Column, as_text, distinct, is_text, narrowed

_ABSENT = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "\\n"]
_BLANK = ("", "na", "n/a", "#n/a", "nan", "null")  # "none" can be an arm
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč)"
_SPACE = r"[\s\x{a0}\x{202f}\x{2009}]"
_TREATMENTS = {
    **dict.fromkeys(("0", "false", "control", "no", "off"), 0.0),
    **dict.fromkeys(("1", "true", "treatment", "treated", "yes", "on"), 1.0),
    **{str(arm): float(arm) for arm in range(2, 8)},
    **dict.fromkeys(_ABSENT, np.nan),
}


def read_numbers(
    columns: Mapping[str, Column], decimal: str | None, delimiter: str | None, notes: list[str]
) -> dict[str, np.ndarray]:
    """Float64 values, NaN where a cell is empty. A column that does not show its decimal mark follows the others."""
    values = {}
    texts = {}
    marks: dict[str, str | None] = {}
    for name, column in columns.items():
        if not is_text(column):
            values[name] = _cast(name, column)
        elif decimal != "," and _shown_mark(column[:1000]) == "." and (plain := _plain(column)) is not None:
            values[name] = plain
            marks[name] = "."
        else:
            texts[name] = _bare(name, column, notes)
            marks[name] = _shown_mark(texts[name])
    shown = set(marks.values()) - {None}
    for name, text in texts.items():
        mark = decimal or marks[name]
        if mark is None:
            mark = str(next(iter(shown))) if len(shown) == 1 else _assumed_mark(name, text, delimiter)
        values[name] = _convert(name, text, columns[name], mark)
    for name, column in values.items():
        if np.isinf(column).any():
            raise InputError(f"Column {name!r} has infinite values. Correct them, or leave those cells empty.")
    return {name: values[name] for name in columns}


def read_treatment(name: str, column: Column, treated: object, names: Sequence[str] = ()) -> np.ndarray:
    """The arm's number, or NaN where the cell is empty. With a `treated` label, the one other label is control."""
    encoded = distinct(pc.fill_null(narrowed(as_text(column)), ""))
    labels = [label.strip() for label in encoded.dictionary.to_pylist()]
    words = [re.sub(r"(?<=\d)[.,]0+$", "", label.casefold()) for label in (*labels, str(treated).strip())]
    *words, own = words
    meanings = _TREATMENTS
    if names and treated is None:
        known = {re.sub(r"(?<=\d)[.,]0+$", "", arm.strip().casefold()): float(place) for place, arm in enumerate(names)}
        meanings = dict.fromkeys(_BLANK, np.nan) | known
        if set(words) - set(meanings) and set(words) <= set(_TREATMENTS):  # numbers, although the arms have names
            meanings = _TREATMENTS
        if unknown := [label for word, label in zip(words, labels, strict=True) if word not in meanings]:
            raise InputError(
                f"Column {name!r} has {some(unknown)}, but the arms are {some(names, 8)}. List every label in `arms`."
            )
    if treated is not None:
        arms = {word: label for word, label in zip(words, labels, strict=True) if word == own or word not in _BLANK}
        if own not in arms:
            raise InputError(
                f"Column {name!r} has no label {str(treated)!r}. Give `treated` one of {some(arms.values())}."
            )
        if len(arms) > 2:
            raise InputError(
                f"Column {name!r} has the labels {some(arms.values())}, but `treated` is for two arms. Write every "
                "untreated row with one label, those before and after the experiment too; or list several arms, "
                "control first, with `arms`."
            )
        meanings = dict.fromkeys(_BLANK, np.nan) | {word: float(word == own) for word in arms}
    elif any(word not in meanings for word in words):
        raise InputError(
            f"Column {name!r} has the values {some(filter(None, labels))}. Write 0/1, true/false or control/treatment, "
            "or name the treated arm's label with `treated`, or list several arms, control first, with `arms`."
        )
    return np.array([meanings[word] for word in words])[encoded.indices.to_numpy()]


def _cast(name: str, column: Column) -> np.ndarray:
    kind = column.type
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or kind == pa.bool_()):
        raise InputError(f"Column {name!r} holds {kind} values, not numbers. Choose another column.")
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _plain(text: Column) -> np.ndarray | None:
    try:
        return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def _first(text: Column, pattern: str) -> str | None:
    index = pc.index(pc.match_substring_regex(text, pattern), True).as_py()
    if index < 0:
        return None
    return str(text[index].as_py())


def _bare(name: str, text: Column, notes: list[str]) -> Column:
    """Without currency, padding and accounting signs; null where the cell is empty."""
    text = pc.utf8_trim_whitespace(text)
    if _first(text, r"[^\d.,-]") is not None:
        # Only the full-width forms: normalizing everything would turn a footnote's ² into a digit.
        wide = pc.match_substring_regex(text, r"^[\x{ff01}-\x{ff5e}\x{ffe0}-\x{ffe6}\x{3000} -~\p{Sc}]*$")
        text = pc.if_else(wide, narrowed(text), text)
        currencies = (
            pc.unique(pc.struct_field(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})"), 0)).drop_null().to_pylist()
        )
        if len(currencies) > 1:
            raise InputError(f"Column {name!r} mixes the currencies {some(currencies)}. Convert them to one.")
        if _first(text, "%$"):
            if other := _first(text, r"\d$"):
                raise InputError(f"Column {name!r} mixes percentages with numbers such as {other!r}. Use one form.")
            notes.append(f"Read the percentages in {name!r} as shares: 5% is 0.05.")
        for pattern, replacement in (
            (r"""^(?:'|=")(.*?)"?$""", r"\1"),
            (f"{_SPACE}*{_CURRENCY}{_SPACE}*", ""),
            (r"^\((.*)\)$", r"-\1"),
            (r"^[−–](.)", r"-\1"),
            (f"{_SPACE}*%$", "e-2"),
            (f"{_SPACE}|['’]", " "),
            (r"(?i)^true$", "1"),
            (r"(?i)^false$", "0"),
        ):
            text = pc.replace_substring_regex(text, pattern, replacement)
    if pc.any(pc.ends_with(text, "-")).as_py():
        text = pc.replace_substring_regex(text, r"^(.*\d)-$", r"-\1")
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(_ABSENT, text.type)), None, text)


def _shown_mark(text: Column) -> str | None:
    """The decimal mark, if some value can be read in only one way."""
    for mark, other in ((r"\.", ","), (",", r"\.")):
        fraction = rf"^[-+]?(?:\d*{mark}(?:\d{{1,2}}|\d{{4,}})|(?:0?|\d{{4,}}){mark}\d+)(?:e-2)?$"
        if _first(text, rf"{fraction}|(?:{other}| )\d{{3}}{mark}\d|{other}\d{{2,3}}{other}\d{{3}}$") is not None:
            return mark[-1]
    return None


def _assumed_mark(name: str, text: Column, delimiter: str | None) -> str:
    """Every mark here is followed by three digits. A point is taken as decimal unless there is reason to doubt it."""
    doubtful = _first(text, r",\d{3}$")
    if doubtful is None and (pointed := _first(text, r"\.\d{3}$")):
        whole_numbers = _first(text, r"^-?\d{1,3}$") is not None and _first(text, r"^-?\d{4,}$") is None
        padded = _first(text, r"\.\d\d0$") is not None
        if delimiter == ";" or (whole_numbers and (padded or delimiter != ",")):
            doubtful = pointed
        else:
            doubtful = None
    if doubtful:
        raise InputError(
            f"In column {name!r}, the mark in {doubtful!r} could be a decimal mark or separate thousands, and no other "
            "value settles it. Name the decimal mark with `decimal='.'` or `decimal=','`"
        )
    return "."


def _convert(name: str, text: Column, original: Column, mark: str) -> np.ndarray:
    point, group = (r"\.", "[, ]") if mark == "." else (",", "[. ]")
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{2}})*(?:{group}\d{{3}})+)"
    exponent = r"[-+]?\d*[.,]?\d*[eE][-+]?\d+"
    valid = pc.match_substring_regex(text, rf"^(?:[-+]?{whole}(?:{point}\d*)?|{exponent})$")
    valid = pc.and_(valid, pc.match_substring_regex(text, r"^[-+]?[.,]?\d"))
    if (index := pc.index(valid, False).as_py()) >= 0:
        raise InputError(
            f"Column {name!r} has the value {original[index].as_py()[:60]!r}, which is not a finite number with "
            f"{mark!r} as its decimal mark. Correct the cell, leave it empty, or set `decimal`."
        )
    scientific = pc.match_substring(text, "e", ignore_case=True)
    text = pc.if_else(scientific, text, pc.replace_substring_regex(text, group, ""))
    return _cast(name, pc.replace_substring(text, ",", ".").cast(pa.float64()))
