"""A generated marketplace to try the commands on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import srsb_jax as srsb
from srsb_jax.cli.options import Reading, option
from srsb_jax.cli.output import check_output, tell
from srsb_jax.data.metric import Metric
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError, counted, some
from srsb_jax.output.files import write_whole
from srsb_jax.output.spreadsheets import to_csv

_GEOS = 60
_HISTORY = 56
_DAYS = 420
_LIFT = 0.05


def example(
    out: Annotated[
        Path, typer.Argument(help="The table to write. Another file of that name is never overwritten.")
    ] = Path("sales.csv"),
    assignment: Annotated[
        Path | None, option("A file from `srsb assign`: write that day's sales, 5% higher where treated.")
    ] = None,
) -> None:
    """Write eight weeks of a generated marketplace's daily sales, or its answer to an assignment."""
    check_output(out, (".csv",), assignment)
    market = srsb.populations.marketplace(_GEOS, _DAYS)
    sales = np.array(market.outcomes)
    days = list(range(_HISTORY))
    random = np.random.default_rng(0)
    visits = random.poisson(sales / 2)
    purchases = random.binomial(visits, 0.1)
    counts = np.stack([visits, purchases, random.binomial(purchases, 0.1)], axis=-1)
    if assignment is not None:
        arms = srsb.read_panel(assignment, unit="geo", period="date", outcome="treatment")
        if arms.units != market.units or not set(arms.periods) <= set(market.periods):
            raise InputError(
                f"{assignment} is not an assignment of the example's geos and days. Start from `srsb example`."
            )
        days = [market.periods.index(period) for period in arms.periods]
        sales[:, days] *= 1 + _LIFT * (arms.outcomes > 0)
    rows = (
        (geo, str(market.periods[day]), round(float(sales[place, day]), 2), *counts[place, day], "ABC"[place % 3])
        for day in days
        for place, geo in enumerate(market.units)
    )
    content = to_csv(("geo", "date", "sales", "visits", "purchases", "refunds", "cohort"), rows).encode()
    if out.exists() and out.read_bytes() != content:
        raise InputError(f"{some([out])} exists, and was left as it is. Give another name: srsb example other.csv")
    write_whole(out, content)
    tell(f"Wrote {out}: {_GEOS} generated geos, {counted(len(days), 'day')} from {market.periods[days[0]]}.")


def history_in(file: Path | None, reading: Reading, metrics: Sequence[Metric] = ()) -> Panel:
    """Without a file, a generated one."""
    if file is not None:
        return srsb.read_panel(file, metrics=metrics, **reading.given())
    if reading.given():
        raise InputError(f"{reading.flags()[0]} describes a file, but none was given. Give the FILE too.")
    panel = srsb.populations.marketplace()
    geos, days = panel.outcomes.shape
    tell(f"No file given: using a built-in generated marketplace of {geos} geos and {days} days.")
    return panel
