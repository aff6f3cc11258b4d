"""The command that compares designs on a table."""

from typing import Annotated

import srsb_jax as srsb
from srsb_jax import validate
from srsb_jax.aliases import Json
from srsb_jax.cli import options as o
from srsb_jax.cli.example import history_in
from srsb_jax.cli.options import Balancing, Drawing, Outputs, Reading, option
from srsb_jax.cli.output import Extras, say, show
from srsb_jax.data.panel import Panel
from srsb_jax.design.describing import describe
from srsb_jax.design.spec import NAMES
from srsb_jax.errors import InputError, counted, warn

_ALL_DESIGNS = ",".join(NAMES)


def _replayed(panel: Panel, warmup: int | None, periods: int | None, is_automatic: bool) -> tuple[int, int]:
    """The first period to replay and the one after the last. All before them is history."""
    available = len(panel.periods)
    if periods is None:
        default = available // 2 if is_automatic else 1
        return default if warmup is None else warmup, available
    validate.whole("--periods", periods, 1)
    start = max(1, available - periods) if warmup is None else warmup
    if start + periods > available:
        raise InputError(
            f"The data have {counted(available, 'period')}: too few for {start:,} of history and {periods:,} to "
            "replay. Lower --periods or --warmup, or use srsb plan, which can go beyond the data."
        )
    return start, start + periods


def simulate(
    reading: Reading,
    balancing: Balancing,
    drawing: Drawing,
    outputs: Outputs,
    file: o.Table = None,
    effect: Annotated[
        str | None, option("The effect to add, like 0.1 or 2%, or one for each arm; 0 by default, 2% without a file.")
    ] = None,
    designs: Annotated[
        str, option("Designs to compare, with commas between; or auto, to have them chosen from the history.")
    ] = _ALL_DESIGNS,
    periods: Annotated[
        int | None, option("Periods to replay: those after --warmup, or else the file's last. By default, all.")
    ] = None,
    replications: o.Replications = 2000,
    warmup: Annotated[
        int | None, option("Periods of history: 1, all before the last --periods, or for auto half of the file.")
    ] = None,
    carryover: o.Lasting = None,
    decay: o.Decay = None,
    adjust: o.Adjust = False,
    spillover: o.Spillover = False,
    spilled: Annotated[
        float, option("The share of a unit's gain that its neighbours get; -0.6 takes it from them.")
    ] = 0,
    weights: o.Weights = "means",
    variance: o.VarianceKind = "cosine",
    level: o.Level = 0.95,
    method: o.Method = "wald",
    draws: o.Draws = 199,
    learned_score: o.Learned = False,
) -> None:
    """Replay many experiments on a panel under each design, and show which is the most precise."""
    extras = Extras(outputs, file)
    is_automatic = designs == "auto"
    if is_automatic:
        balancing.check_automatic(learned_score)
    named = balancing.designs("srsb" if is_automatic else designs)
    panel = history_in(file, reading)
    from srsb_jax.planning.choosing import choose_for  # after the reading, which loads JAX beside it
    from srsb_jax.planning.windows import without_idle_ends

    effect = effect or ("0" if file else "2%")
    panel, skipped = without_idle_ends(panel)
    warn(skipped)
    start, stop = _replayed(panel, warmup, periods, is_automatic)
    effects = effect.split(",") if len(named[0].arm_names) > 2 else [effect]
    population = srsb.Population.from_panel(
        panel.window(start, stop), effect=effects, carryover=carryover or 0, decay=decay, spillover=spilled
    )
    chosen: list[srsb.Design] | dict[str, srsb.Design] = named
    if is_automatic:
        if start < 2:
            raise InputError("auto chooses from the history, which needs 2 periods or more. Raise --warmup.")
        lasting = population.carryover if carryover is None else carryover
        base = srsb.Design(**balancing.base(), balance=srsb.Lags(delay=balancing.delay or 0))
        chosen = choose_for(panel.window(0, start), base, lasting, stop - start, balancing.crossovers is None)
    elif learned_score:
        chosen = balancing.designs(designs, panel.window(0, max(1, start)), drawing.seed)
    analysis: Json = {
        "carryover": carryover,
        "adjust": adjust,
        "spillover": spillover,
        "weights": weights,
        "variance": variance,
        "level": level,
        "method": method,
        "draws": draws,
    }
    result = srsb.compare(population, chosen, replications=replications, **vars(drawing), **analysis)
    if not outputs.as_json:
        size = f"{result.units:,} units, {counted(result.periods, 'period')}"
        say(f"{size}, effect {effect}, {counted(replications, 'replication')}\n")
        show(result, False)
        if is_automatic and result.best:
            say(f"\n{describe(result.runs[result.best].design)}")
    extras.write(result, (*panel.notes, *skipped), effect=effect)
    if outputs.as_json:  # last, so that a failure is the only JSON
        show(result, True)
