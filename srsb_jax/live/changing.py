"""A new phase of a running experiment, from its next draw on: other shares, or more units."""

import re
from collections.abc import Sequence

import numpy as np

from srsb_jax.aliases import Json, TableSource
from srsb_jax.data.limits import check_panel
from srsb_jax.data.units import Strata
from srsb_jax.design.arms import Shares, later_shares
from srsb_jax.design.slots import slots_of
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.live.ingest import observing
from srsb_jax.live.newcomers import RECENT
from srsb_jax.live.steering import is_informed
from srsb_jax.live.store.record import APPLIED, Record
from srsb_jax.output.spreadsheets import unescaped
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.records import Records
from srsb_jax.reading.values.units import MARGIN, in_pairs, near_twins, places_of


def change(record: Record, shares: Sequence[float] | None, source: TableSource, reading: Json) -> None:
    """Nothing is logged if all is as asked already."""
    if shares is None and source is None:
        raise InputError("There is nothing to change. Give new `shares`, or a table with new `units`.")
    if source is None and reading:
        raise InputError(f"`{next(iter(reading))}` describes a table of new `units`, but none was given.")
    first = record.design.rhythm.next_draw(record.assigned)
    about: Json = {"period": first, "shares": None, "units": [], "strata": [], "segments": []}
    if shares is not None:
        about["shares"] = _new_shares(record, first, shares)
    if source is not None:
        records, options = observing.read(record, source, record.metrics(), reading)
        about |= _newcomers(record, records, options)
    if not (about["shares"] or about["units"]):
        return
    if first >= len(record.settings.periods):
        raise InputError(
            "No draw is left for the change to act on. Extend the experiment first.", code="no_such_period"
        )

    record.add_event("phase", about | {"informed": is_informed(record)})
    if about["units"]:
        _store_pasts(record, records, options, about)
    _check_can_be_drawn(record, first)


def _new_shares(record: Record, first: int, shares: Sequence[float]) -> Shares | None:
    """`None` if they hold already."""
    design = record.design
    checked = later_shares(shares, len(design.arm_names))
    if checked == record.phase_in(first).shares:
        return None
    if not (first or all(checked)):
        raise InputError("No period has run, so that arm would never have data. Start another experiment without it.")
    if design.crossovers:
        raise InputError("A crossover needs equal shares throughout. Stop it, and start an experiment without one.")
    if any(period > first for period, _ in design.schedule):
        warn(["The phases that were planned for later are cancelled."])
    return checked


def _newcomers(record: Record, records: Records, options: ReadOptions) -> Json:
    """The file's units that the experiment does not have, with their labels."""
    settings = record.settings
    names = [name for name in records.units if not re.match(MARGIN, name)]
    places = zip(places_of(names, settings.units), places_of(list(map(unescaped, names)), settings.units), strict=True)
    new = [name for name, found in zip(names, places, strict=True) if found == (None, None)]
    if left_out := [text for text, kind in records.excluded.items() if kind == "unit"]:
        warn([f"Excluded units do not join: {some(left_out)}. To let one in, give `exclude` anew, or `exclude=''`."])
    if not new:
        warn(["No unit of that table joins, since none is new."])
        return {}
    if (twins := near_twins(new, settings.units)) and not options.exact_names:
        raise InputError(
            f"The names {in_pairs(twins)} look like one unit, written in two ways. Correct them; or, if they are "
            "different units, give `exact_names=True`."
        )
    if settings.neighbours is not None:
        raise InputError("The links between neighbours are fixed at the start. Start another experiment for new units.")
    check_panel(len(settings.units) + len(new), len(settings.periods), "Add fewer units.")

    about: Json = {"units": new}
    for role in [role for role in ("strata", "segments") if getattr(settings, role)]:
        labels = records.labels.get(options.label_columns.get(role, ""), {})
        if lacking := [name for name in new if name not in labels]:
            raise InputError(f"The experiment has {role}. Name the column with those of {some(lacking)}, as `{role}`.")
        known = list(dict.fromkeys(getattr(settings, role)))
        own = [labels[name] for name in new]
        about[role] = [label if at is None else known[at] for label, at in zip(own, places_of(own, known), strict=True)]
    return about


def _store_pasts(record: Record, records: Records, options: ReadOptions, about: Json) -> None:
    """As the log's very next entry. The rows of all other units are passed over."""
    settings = record.settings
    is_new = np.isin(records.units, about["units"])
    own = records.only(is_new[records.unit_index])._replace(notes=[])
    rows = observing.as_file(record, own, options, {}, ignore_unknown=True, are_new=True).rows
    observations = [
        (name, period, unit, float(values[unit]))
        for period, row in rows.items()
        for name, values in row.items()
        if name != APPLIED
        for unit in np.flatnonzero(~np.isnan(values)).tolist()
    ]
    since = about["period"] - RECENT
    recent = {
        settings.units[unit] for name, period, unit, _ in observations if name == settings.outcome and period >= since
    }
    if lacking := [name for name in about["units"] if name not in recent]:
        raise InputError(
            f"The units {some(lacking)} have no {some([settings.outcome])} in the last {RECENT} periods, and so cannot "
            "be balanced. Let them join once they have some."
        )
    record.add_observations(observations)
    warn(records.notes)


def _check_can_be_drawn(record: Record, first: int) -> None:
    """Find now whatever would stop `assign` or `analyze` later. An error undoes the whole change."""
    settings = record.settings
    Estimation(settings.carryover, spillover=settings.spillover).estimand_under(record.design)
    for phase in record.phases:
        if phase.first >= first:
            units = int((record.joined <= phase.first).sum())
            strata = phase.strata(Strata.of(settings.strata))
            phase.design.check_units(units)
            if phase.design.scheme is None and (strata or not phase.design.halves):
                slots_of(phase.design, units, strata)
