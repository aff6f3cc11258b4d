"""Signs of an export that was cut short. Units that are absent from one must not count as zero."""

import numpy as np

from srsb_jax.data.labels import season_of
from srsb_jax.errors import InputError, counted, some
from srsb_jax.live.store.record import Record
from srsb_jax.reading.shapes.gaps import sells_without_spend

_PERIODS = 200
_ENOUGH_PERIODS = 7
_FEW_EVENTS = 5  # in a period, on average; there is then none in about one period of a hundred
_MORE_UNITS = 0.1
_MORE_OUTCOME = 0.25  # shares that may be absent beyond the worst earlier period's


def zeros_among(record: Record, period: int, absent: np.ndarray, asked: bool, required: bool) -> np.ndarray:
    """Unless zeros were `asked` for with this very file, a large unit that was never zero stays missing.

    Unless they are `required`, only the cells of a ratio that may well be empty are zero. Where too many are absent,
    all stay missing; or, if zeros are `required`, that is an error.
    """
    settings = record.settings
    span = max(period - _PERIODS, -len(settings.history)), period
    past = record.values(settings.outcome, *span)
    if settings.denominator:
        amounts = record.values(settings.denominator, *span)
        if settings.means or not sells_without_spend(past, amounts):
            past = amounts
        elif not required:
            return np.zeros_like(absent)
    season = season_of(settings.history) or 1
    alike = past
    if len(past) >= 3 * season and season > 7:  # the same hour of earlier days
        alike = past[len(past) % season :: season]
    if not len(past) or np.isnan(alike).all():
        return absent
    sizes = np.nansum(np.abs(past), axis=0)
    empty = alike == 0
    shares = sizes / (sizes.sum() or 1)
    worst = int(empty.sum(1).max())
    many = absent.sum() > worst + max(3 * np.sqrt(worst + 1), _MORE_UNITS * len(absent))
    if many or (absent.sum() > 1 and absent @ shares > (empty @ shares).max() + _MORE_OUTCOME):
        if not required:
            return np.zeros_like(absent)
        raise InputError(
            f"The file looks cut short: {counted(absent.sum(), 'unit')} of {len(absent):,} are absent from "
            f"{settings.label(period)}, such as {some(np.array(settings.units)[absent], 3)}, and earlier periods had "
            f"at most {worst} at zero. Nothing was stored. Export it again; or store it as far as it goes with "
            "`missing='error'`; or, if those units really had nothing, repeat with `confirm_zeros=True`.",
            code="incomplete_file",
        )
    if not required:
        return absent & _may_be_empty(past)
    steady = (past != 0).all(0) & (shares > 2 / len(shares)) & (len(past) >= _ENOUGH_PERIODS)
    return absent if asked else absent & ~steady


def partial_note(record: Record, period: int, row: dict[str, np.ndarray]) -> list[str]:
    """If a new period's `row` is far below the last few like it, as when a warehouse has not finished loading."""
    settings = record.settings
    name = settings.count_of(settings.outcome) if settings.means else settings.outcome
    if name not in row or (settings.reading.get("aggregate") == "mean" and not settings.means):
        return []
    reported = ~np.isnan(row[name])
    season = season_of(settings.history) or 1
    reach = min(2 * _ENOUGH_PERIODS * season, 4 * _PERIODS)  # twice what is needed, for periods with gaps
    past = record.values(name, max(period - reach, -len(settings.history)), period)[:, reported]
    if len(past) >= 3 * season:  # the same hour or weekday
        past = past[len(past) % season :: season]
    totals = past[~np.isnan(past).any(1)][-_ENOUGH_PERIODS:].sum(1)
    total = row[name][reported].sum()
    if len(totals) < 3 or (past < 0).any():
        return []
    usual = np.median(totals)
    if total >= usual / 2 or total >= 0.75 * totals.min():
        return []
    return [
        f"The period {settings.label(period)} looks partial: it has {total / usual:.0%} of the usual "
        f"{some([name])}. It is stored. If it was not fully loaded, observe it again with `revise=True`."
    ]


def _may_be_empty(denominators: np.ndarray) -> np.ndarray:
    """From `denominators[period, unit]`: the units that have few events, or are as small as one that has had none."""
    means = np.nansum(denominators, axis=0) / np.maximum(np.isfinite(denominators).sum(0), 1)
    has_been_empty = (denominators == 0).any(0)
    are_counts = not np.nan_to_num(denominators % 1).any()
    return (means <= 2 * means[has_been_empty].max(initial=0)) | (are_counts & (means < _FEW_EVENTS))
