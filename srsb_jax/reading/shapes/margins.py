"""Units that only sum up the others, as a pivot table's margins do."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from srsb_jax.errors import InputError
from srsb_jax.reading.values.units import MARGIN

_SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    "total": np.nansum,
    "mean": np.nanmean,
    "median": np.nanmedian,
    "least": np.nanmin,
    "most": np.nanmax,
}


def real_units(names: Sequence[str], outcomes: np.ndarray, wanted: np.ndarray, notes: list[str]) -> np.ndarray:
    """Which of the `wanted` units are real. A margin is told by its name together with its values."""
    named = np.array([bool(re.match(MARGIN, name)) for name in names])
    kept = wanted.copy()
    covered = ~np.isnan(outcomes[~named]).all(0)
    for place in np.flatnonzero(named & wanted).tolist():
        name = names[place]
        own = outcomes[place]
        others = outcomes[~named][:, covered]
        # A margin is often rounded, perhaps to whole numbers.
        if not (np.nan_to_num(own) % 1).any() and np.abs(np.nan_to_num(own)).mean() > 10:
            rounding = 0.5
        else:
            rounding = 0.005
        summaries = {kind: summary(others, axis=0) for kind, summary in _SUMMARIES.items() if others.size}
        summaries |= {"average": np.nan_to_num(others).mean(0)} if others.size else {}
        if kinds := [kind for kind, values in summaries.items() if np.allclose(own[covered], values, 1e-3, rounding)]:
            notes.append(f"Left out {name!r}, which is the {kinds[0]} of the other units.")
            kept[place] = False
        elif not re.fullmatch(r"[A-Z]{3}|(?i:min|max)", name.strip()):  # which may be a code, such as a currency's
            raise _doubt(name)
    values = np.nan_to_num(outcomes[~named] if named.any() else outcomes)
    half = values.sum(0) / 2
    adds_up = (np.abs(values - half) <= 1e-3 * np.abs(half)).all(1) & values.any(1)
    if adds_up.sum() == 1 and len(values) > 4 and kept[place := np.flatnonzero(~named)[adds_up.argmax()]]:
        raise _doubt(names[place])
    return kept


def _doubt(name: str) -> InputError:
    return InputError(
        f"The unit {name!r} looks like a row of totals. Leave it out with --exclude; if it is real, rename or split it."
    )
