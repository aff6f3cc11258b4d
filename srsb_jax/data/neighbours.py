"""Which units may affect each other: links between their positions. A link holds both ways."""

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.errors import InputError


def degrees(neighbours: np.ndarray, units: int) -> np.ndarray:
    """How many neighbours each unit has."""
    return np.bincount(neighbours.ravel(), minlength=units)


def checked_neighbours(pairs: ArrayLike | None, units: int) -> np.ndarray | None:
    """`(links, 2)`, each link once and with its lower position first. Links of a unit to itself are left out."""
    if pairs is None:
        return None
    try:
        values = np.asarray(pairs, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] != 2:
        raise InputError(
            "neighbours must be pairs of the units' positions, of shape (links, 2). For names or coordinates, use "
            "read_panel(..., neighbours=table)."
        )
    is_position = (values >= 0) & (values < units) & (values == np.floor(values))
    if not is_position.all():
        raise InputError(
            f"neighbours has the position {values[~is_position][0]:g}. Number the units from 0 to {units - 1}."
        )
    lower, higher = np.sort(values.astype(np.int64), axis=1).T
    codes = np.unique((lower * units + higher)[lower != higher])
    if not len(codes):
        raise InputError("neighbours links no two different units. Give some such pairs, or leave it out.")
    links = np.column_stack(np.divmod(codes, units)).astype(np.int32)
    links.flags.writeable = False
    return links
