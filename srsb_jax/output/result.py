"""What all results share: they are frozen, print a summary, and convert to plain values."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.errors import InputError, printable_lines

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned, Picture

R = TypeVar("R")


class Result:
    """Base of the result dataclasses. `to_dict` gives the fields not `OMITTED`, and the `DERIVED` properties."""

    OMITTED: ClassVar[tuple[str, ...]] = ()
    DERIVED: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def summary(self) -> str:
        raise NotImplementedError

    def table(self) -> list[dict[str, str]]:
        """The figures as people read them, if they make a table."""
        return []

    def more_tables(self) -> dict[str, list[dict[str, str]]]:
        """Further ones, by title."""
        return {}

    def headline(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return printable_lines(self.summary())

    def to_dict(self) -> Json:
        """Values that `json.dumps` takes. A number that is undefined or infinite becomes `None`."""
        return {key: plain(getattr(self, key)) for key in (*vars(self), *self.DERIVED) if key not in self.OMITTED}

    def drawings(self) -> "Captioned":
        """The panels of its plot. Only asking for them loads Matplotlib."""
        return []

    def plot(self) -> "Picture":
        """A Matplotlib figure of this result."""
        from srsb_jax.output.style import picture

        drawings = [drawing for _, drawing in self.drawings()]
        if not drawings:
            raise InputError(f"This {type(self).__name__} has nothing to plot. Print it, or use to_frame().")
        return picture(drawings)

    def plotter(result) -> "Picture":
        """An earlier name of `plot`."""
        return result.plot()


class Named(tuple[R, ...]):
    """Results in order, which can also be looked up by their `name`."""

    def keys(self) -> list[str]:
        return [each.name for each in self]  # type: ignore[attr-defined]

    def values(self) -> list[R]:
        return list(self)

    def items(self) -> list[tuple[str, R]]:
        return list(zip(self.keys(), self, strict=True))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return dict(self.items())[key]
        return super().__getitem__(key)


def frame(data: object) -> "pd.DataFrame":
    import pandas as pd  # commands start sooner without it

    return pd.DataFrame(data)


def plain(value: object) -> Any:
    """`value` in JSON's types."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    return str(value)
