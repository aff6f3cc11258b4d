"""Units that only sum up others, as a pivot table's margins or a country among its regions do."""

import re
from collections.abc import Callable

import numpy as np

from srsb_jax.errors import InputError, some
from srsb_jax.reading.shapes.records import Records
from srsb_jax.reading.values.units import MARGIN

_SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    "total": np.nansum,
    "mean": np.nanmean,
    "average": lambda values, axis: np.nan_to_num(values).mean(axis),
    "median": np.nanmedian,
    "least": np.nanmin,
    "most": np.nanmax,
}
_LARGEST = 16  # the units that are tried as sums of others
_PERIODS = 128  # in which they are tried


def real_units(records: Records, outcomes: np.ndarray, exact_names: bool) -> np.ndarray:
    """Which units are real. A margin is told by its name together with its values, if those can be checked."""
    named = np.array([bool(re.match(MARGIN, name)) for name in records.units])
    kept = np.ones(len(named), bool)
    for place in np.flatnonzero(named).tolist():
        name = records.units[place]
        may_be_a_code = re.fullmatch(r"[A-Z]{3}|(?i:min|max)", name.strip())  # such as a currency's
        if kind := _summary(outcomes[place], outcomes[~named]):
            records.notes.append(f"Left out {name!r}, which is the {kind} of the other units.")
        elif may_be_a_code:
            continue
        elif records.is_whole:
            raise InputError(
                f"The unit {name!r} looks like a row of totals. Leave it out with `exclude`; if it is real, rename it."
            )
        else:
            records.notes.append(f"Left out {name!r}, which is named as a row of totals.")
        kept[place] = False
    others = np.flatnonzero(~named)
    every = -(-outcomes.shape[1] // _PERIODS)
    if sums := [records.units[others[at]] for at in _sums(np.nan_to_num(outcomes[others, ::every]))]:
        message = f"The unit {some(sums, _LARGEST)} looks like a row of totals: it is the sum of other units."
        if not exact_names:
            raise InputError(f"{message} Leave it out with `exclude`; if it is real, give `exact_names=True`.")
        records.notes.append(message)
    return kept


def _summary(own: np.ndarray, others: np.ndarray) -> str | None:
    """Which summary of the `others` a unit is. A margin is often rounded, perhaps to whole numbers."""
    covered = ~np.isnan(others).all(0)
    is_rounded = not (np.nan_to_num(own) % 1).any() and np.abs(np.nan_to_num(own)).mean() > 10
    for kind, summary in _SUMMARIES.items() if covered.any() else ():
        if np.allclose(own[covered], summary(others[:, covered], axis=0), 1e-3, 0.5 if is_rounded else 0.005):
            return kind
    return None


def _sums(values: np.ndarray) -> list[int]:
    """The rows of `(units, periods)` that are the sum of all others, or of some that least squares can single out."""
    half = values.sum(0) / 2
    adds_up = (np.abs(values - half) <= 1e-3 * np.abs(half)).all(1) & values.any(1)
    if adds_up.sum() == 1 and len(values) > 4:
        return [int(adds_up.argmax())]
    found: list[int] = []
    for place in np.argsort(values.sum(1))[-_LARGEST:].tolist():
        own = values[place]
        if len(np.unique(own)) < 8:  # a match could be chance
            continue
        is_smaller = (values <= own).all(1) & (values < own).any(1) & values.any(1)
        is_smaller[found] = False
        parts = values[is_smaller]
        if 1 < len(parts) < len(own):
            parts = parts[np.linalg.lstsq(parts.T, own, rcond=None)[0] > 0.5]
        if np.abs(parts.sum(0) - own).max() < 0.01 * own.std() and np.linalg.matrix_rank(parts[:_PERIODS]) > 1:
            found.append(place)
    return found
