"""The library's messages name an option as Python writes it, between backticks. Here it becomes a flag."""

import re
from dataclasses import fields

from srsb_jax.cli.options import Balancing, Deciding, Reading, flag_of

_OTHERS = (
    *("adjust", "assignments", "balanced", "before", "carryover", "confirm_zeros", "draws", "final"),
    *("ignore_unknown_units", "independent", "method", "metric", "metrics", "part", "penn", "periods", "revise"),
    *("sequential", "spillover", "to", "treated", "treatment", "units", "without_missing"),
)
OPTIONS = frozenset([*(field.name for group in (Reading, Balancing, Deciding) for field in fields(group)), *_OTHERS])
# What stands in quotes is the user's own text, and is passed over.
_QUOTED_OR_OPTION = re.compile(r"(?<![\w=])'[^']*'(?!\w)|`(?P<name>\w+)(?:=(?P<value>[^`]*))?`")
_MESSAGES = ("warnings", "caveats", "notes", "next_step", "recommendation")


def with_flags(message: str) -> str:
    """Such as --missing zero for `missing='zero'`, and --revise for `revise=True`."""
    return _QUOTED_OR_OPTION.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    if match["name"] not in OPTIONS:
        return match[0]
    flag = flag_of(match["name"])
    if match["value"] in (None, "True"):
        return flag
    if match["value"] == "False":
        return flag.replace("--", "--no-", 1)
    if flag == "--part":
        flag = "--part-name"
    needs_no_quotes = re.fullmatch(r"['(]([\w.,-]+)[')]", match["value"])
    return f"{flag} {needs_no_quotes[1] if needs_no_quotes else match['value']}"


def messages_with_flags(value: object, is_message: bool = False) -> object:
    """The same for the messages within plain values."""
    match value:
        case dict():
            return {key: messages_with_flags(item, key in _MESSAGES) for key, item in value.items()}
        case list():
            return [messages_with_flags(item, is_message) for item in value]
        case str() if is_message:
            return with_flags(value)
    return value
