"""Argument checks. Each returns the value in its plain form or raises `InputError`."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.errors import InputError, counted

T = TypeVar("T")


def whole(name: str, value: object, least: int = 0, most: int = 2**31 - 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least:,} to {most:,}.")
    return int(value)


def number(name: str, value: object) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return float(value)


def probability(name: str, value: object) -> float:
    if not 0 < (share := number(name, value)) < 1:
        raise InputError(f"{name} is {value!r}. Give a number between 0 and 1, such as 0.95.")
    return share


def one_of(name: str, value: T, choices: Collection[object]) -> T:
    if not any(np.ndim(value) == 0 and value == choice for choice in choices):  # type: ignore[arg-type]
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(map(str, choices))}.")
    return value


def instance(name: str, value: object, kind: type[T], remedy: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}. Use {remedy}.")
    return value


def array(name: str, value: ArrayLike, *shapes: tuple[int | str, ...]) -> np.ndarray:
    """A finite, read-only float64 copy in one of `shapes`, where a word stands for any length."""
    try:
        if hasattr(value, "__arrow_c_stream__") and not hasattr(value, "__array__"):
            import pyarrow as pa

            value = pa.table(value)
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError("it has complex or masked values")
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers ({error}). Convert it to one.") from None
    if not any(_fits(result.shape, shape) for shape in shapes):
        wanted = " or ".join(f"({', '.join(map(str, shape))})" for shape in shapes)
        raise InputError(f"{name} has shape {result.shape}. Give it the shape {wanted}.")
    if not np.isfinite(result).all():
        bad = np.argwhere(~np.isfinite(result))
        raise InputError(
            f"{name} has {counted(len(bad), 'value')} not finite (NaN or infinite), the first at index "
            f"{tuple(bad[0].tolist())}. Fill them in or remove their units."
        )
    result.flags.writeable = False
    return result


def binary(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    return arms(name, value, shape, 2)


def arms(name: str, value: ArrayLike, shape: tuple[int, ...], count: int) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype == np.int8 and value.shape == shape:
        values = value  # a long table of the package's own need not go through float64
        are_arms = values.min(initial=0) >= 0 and values.max(initial=0) < count
    else:
        values = array(name, value, shape)
        are_arms = np.isin(values, range(count)).all()
    if not are_arms:
        if count == 2:
            allowed = "0 and 1"
            treated = "treatment as 1"
        else:
            allowed = f"0 to {count - 1}"
            treated = "the arms from 1"
        raise InputError(f"{name} holds values other than {allowed}. Write control as 0 and {treated}.")
    result = values.astype(np.int8)
    result.flags.writeable = False
    return result


def _fits(actual: tuple[int, ...], wanted: tuple[int | str, ...]) -> bool:
    return len(actual) == len(wanted) and all(isinstance(w, str) or a == w for a, w in zip(actual, wanted, strict=True))
