"""The kernels of a compiled program, read from its HLO text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_NO_KERNEL = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|.*-done")


class Kernel(NamedTuple):
    bytes: int  # of its operands and results, whole: too many where it reads or writes only a part
    loops: tuple[int | None, ...]  # the length of each loop around it; None where the data decide


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: set[str]
    attributes: str


def kernels(text: str) -> Iterator[Kernel]:
    """Those of loops' conditions and of every branch are included."""
    computations: dict[str, dict[str, _Instruction]] = {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            body = computations["entry" if line.startswith("ENTRY") else line.split()[0]] = {}
        elif found := re.match(r" +(?:ROOT )?(%\S+) = (.+?) ([a-z][\w-]*)\(([^)]*)\)(.*)", line):
            name, shape, operation, operands, attributes = found.groups()
            body[name] = _Instruction(_size(shape), operation, set(re.findall(r"%[^\s,]+", operands)), attributes)

    def within(name: str, loops: tuple[int | None, ...]) -> Iterator[Kernel]:
        body = computations[name]
        for size, operation, operands, attributes in body.values():
            if operation in ("while", "conditional", "call"):
                length = re.search(r"known_trip_count\D+(\d+)", attributes)
                inner = (*loops, length and int(length[1])) if operation == "while" else loops
                for called in set(re.findall(r"%[\w.-]+", attributes)) & computations.keys():
                    # A loop of known length has no condition to evaluate on the device.
                    if not (length and f"condition={called}," in attributes):
                        yield from within(called, inner)
            elif not _NO_KERNEL.fullmatch(operation):
                yield Kernel(size + sum(body[operand].size for operand in operands), loops)

    return within("entry", ())


def _size(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(int(axis or 1) for axis in axes.split(",")) for bits, axes in arrays)
