"""For `make docs`. Our docstrings describe several arguments at once, as "a, b: ...", where Griffe expects one name."""

import re
from typing import Any

import griffe


class KeepNamesTogether(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            names = re.compile(r"^ +\w+(?:, \w+)+(?=:)", re.MULTILINE)
            obj.docstring.value = names.sub(
                lambda match: match[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
