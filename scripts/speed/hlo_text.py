"""The kernels of a compiled program and the host's waits, read from its HLO text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_NO_KERNEL = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|.*-done")


class Place(NamedTuple):
    """Where in the program something runs."""

    repeats: int = 1  # the product of the known lengths of the loops around it
    loops: tuple[str, ...] = ()  # the named scope of each loop around it whose length the data decide
    is_test: bool = False  # whether it is part of the innermost of those loops' condition


class Kernel(NamedTuple):
    bytes: int  # of its operands and results, whole: too many where it reads or writes only a part
    place: Place


class Wait(NamedTuple):
    """The host reads a flag from the device: at a branch, or at the test of a loop of unknown length."""

    place: Place


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: set[str]
    attributes: str


def steps(text: str) -> Iterator[Kernel | Wait]:
    """Those of loops' conditions and of every branch are included."""
    computations: dict[str, dict[str, _Instruction]] = {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            body = computations["entry" if line.startswith("ENTRY") else line.split()[0]] = {}
        elif found := re.match(r" +(?:ROOT )?(%\S+) = (.+?) ([a-z][\w-]*)\(([^)]*)\)(.*)", line):
            name, shape, operation, operands, attributes = found.groups()
            body[name] = _Instruction(_size(shape), operation, set(re.findall(r"%[^\s,]+", operands)), attributes)

    def within(name: str, place: Place) -> Iterator[Kernel | Wait]:
        body = computations[name]
        for size, operation, operands, attributes in body.values():
            if operation == "while":
                yield from in_loop(attributes, place)
            elif operation in ("conditional", "call"):
                if operation == "conditional":
                    yield Wait(place)
                for called in set(re.findall(r"%[\w.-]+", attributes)) & computations.keys():
                    yield from within(called, place)
            elif not _NO_KERNEL.fullmatch(operation):
                yield Kernel(size + sum(body[operand].size for operand in operands), place)

    def in_loop(attributes: str, place: Place) -> Iterator[Kernel | Wait]:
        parts = dict(re.findall(r"(condition|body)=(%[\w.-]+)", attributes))
        if length := re.search(r"known_trip_count\D+(\d+)", attributes):  # the device then evaluates no condition
            yield from within(parts["body"], place._replace(repeats=place.repeats * int(length[1])))
            return
        scope = re.findall(r'(\w+)\)*/while"', attributes)[0]
        inside = place._replace(loops=(*place.loops, scope))
        yield Wait(inside._replace(is_test=True))
        yield from within(parts["condition"], inside._replace(is_test=True))
        yield from within(parts["body"], inside)

    return within("entry", Place())


def _size(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(int(axis or 1) for axis in axes.split(",")) for bits, axes in arrays)
