"""What each design gains on the public panels and the paper's model, and what carryover does to a crossover."""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from gain_figures import OURS, PAPERS, PLAIN, draw_figures
from panels import hourly_panels, public_panels

import srsb_jax as srsb
from srsb_jax.design.describing import describe
from srsb_jax.design.forecast_fit import Model, Rows, settled
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.inference.effect_by_lag import ALARM, effect_by_lag
from srsb_jax.inference.observed import checked_experiment
from srsb_jax.planning.choosing import choose_for
from srsb_jax.simulation.compare import Comparison

sys.path.append(str(Path(__file__).parents[1] / "speed"))
from measuring import run_parts

REPLICATIONS = 10_000
CHECKED = 500  # experiments whose check of carryover is run
# The periods of history, and of the experiment after it.
WINDOWS = {"taxi": (672, 168), "metro": (270, 168), "Penn": (20, 20), "sales": (28, 28)}
WIDTH = 16
STEPS = 300


def chosen_by_plan(past: srsb.Panel, periods: int, **options: int) -> srsb.Design:
    duration = min(periods, len(past.periods) // 2)
    return srsb.plan(past, periods=duration, effect="2%", designs="auto", **options).design


def designs_beside(plain: srsb.Design, chosen: srsb.Design, complete: srsb.Design) -> dict[str, srsb.Design]:
    """`plain` and `chosen` are what `plan` recommends without crossovers, and with them open."""
    return {
        "complete": complete,
        "bernoulli": srsb.Design.named("bernoulli"),
        "pairs": srsb.Design.named("pairs"),
        PAPERS: srsb.Design(),
        PLAIN: plain,
        "AB, unbalanced": srsb.Design.named("complete", crossovers=1),
        "alternating, unbalanced": srsb.Design.named("complete", crossovers="all"),
        OURS: chosen if chosen.crossovers else replace(plain, crossovers=1, blocked=False),
        "ABAB, balanced": replace(chosen, crossovers=3, blocked=False),
    }


def comparisons() -> Iterator[tuple[str, Comparison]]:
    """Each panel's designs are chosen on its history, and run on the periods after it."""
    panels = hourly_panels() | public_panels()
    for name, (history, periods) in WINDOWS.items():
        past = panels[name].window(0, history)
        chosen = chosen_by_plan(past, periods)
        print(f"On {name}, plan chose {chosen.label}. {describe(chosen)}", flush=True)
        complete = choose_for(past, srsb.Design(), 0, periods, tries_crossover=False)["complete"]
        designs = designs_beside(chosen_by_plan(past, periods, crossovers=0), chosen, complete)
        window = panels[name].window(history, history + periods)
        yield name, srsb.compare(srsb.Population.from_panel(window, effect="2%"), designs, replications=REPLICATIONS)
    model = srsb.populations.autoregressive(200, 20, history=2)
    designs = designs_beside(srsb.Design(blocked=True), srsb.Design(crossovers=1), srsb.Design.named("complete"))
    yield "the paper's model", srsb.compare(model, designs, replications=REPLICATIONS)


def gains() -> None:
    """Over complete randomization, with an effect of 2%. It also draws the two figures."""
    results = dict(comparisons())
    rows = {name: [*result.designs, result.adjusted_complete] for name, result in results.items()}
    print(f"| design | {' | '.join(rows)} | least coverage |")
    for cells in zip(*rows.values(), strict=True):
        figures = " | ".join(f"{cell['gain']:.2f} ± {cell['gain_mc_error']:.2f}" for cell in cells)
        print(f"| {cells[0]['name']} | {figures} | {min(cell['coverage'] for cell in cells):.3f} |")
    draw_figures(results)


def carryover() -> None:
    """What an analysis finds that assumes none, and how often its check fires. The direct effect is 2%."""
    for name, panel in hourly_panels().items():
        history, periods = WINDOWS[name]
        window = panel.window(history, history + periods)
        for crossovers in (0, 1):
            design = srsb.Design(balance=srsb.Forecast(), crossovers=crossovers)
            cells = [_under_carryover(window, design, carried) for carried in (0, 0.01, 0.02, 0.04)]
            print(f"| {name} | {design.label} | {' | '.join(cells)} |", flush=True)


def _under_carryover(window: srsb.Panel, design: srsb.Design, carried: float) -> str:
    table = window.outcomes[..., None, None] * (1 + np.add.outer([0, carried], [0, 0.02]))
    population = srsb.Population.from_table(table, history=window.history)
    run = srsb.simulate(population, design, replications=CHECKED, carryover=0, keep_paths=True)
    # The check reads only the panel and the design, so one experiment's record serves for the rest.
    observed = checked_experiment(population.panel(run.assignments[0]), design, Estimation())
    checks = (effect_by_lag(observed._replace(panel=population.panel(arms)), 0) for arms in run.assignments)
    fires = np.mean([check.carryover_p_value <= ALARM for check in checks])
    return f"{run.estimates.mean() / window.outcomes.mean():.2%}, {fires:.0%}"


class Network(NamedTuple):
    """One hidden layer, which corrects the linear forecast."""

    hidden: jax.Array
    bias: jax.Array
    output: jax.Array


def _flat(rows: Rows, coefficients: np.ndarray, kept: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each unit and period: the inputs as scores, the period's scale, and the linear forecast's error."""
    inputs, targets, phases = (part[kept] for part in rows)
    errors = targets - np.einsum("pi,piu->pu", coefficients[phases], inputs)
    scales = np.broadcast_to(targets.std(1, keepdims=True), targets.shape)
    scores = inputs.swapaxes(1, 2) / np.maximum(scales, 1e-12)[..., None]
    return scores.reshape(-1, inputs.shape[1]), scales.ravel(), errors.ravel()


def _loss(network: Network, rows: tuple[np.ndarray, np.ndarray, np.ndarray]) -> jax.Array:
    scores, scales, errors = rows
    correction = jnp.tanh(scores @ network.hidden + network.bias) @ network.output
    return jnp.square(errors - scales * correction).mean()


def network() -> None:
    """The error on the experiment's periods of a network on the forecast's inputs, over the forecast's own."""
    for name, panel in hourly_panels().items():
        history, periods = WINDOWS[name]
        series = panel.outcomes.T[: history + periods]
        forecast = settled(srsb.Design(balance=srsb.Forecast()), series[:history], None).forecast
        coefficients = Model(forecast, series[:history], None, 1).coefficients()
        rows = Model(forecast, series, None, 1).rows()  # each row's inputs come from before its period
        known = len(rows.targets) - periods
        split = 3 * known // 4
        train, held, later = (
            _flat(rows, coefficients, slice(*ends)) for ends in ((split,), (split, known), (known, None))
        )

        count = train[0].shape[1]
        start = Network(jax.random.normal(jax.random.key(0), (count, WIDTH)) / count**0.5, *jnp.zeros((2, WIDTH)))
        optimizer = optax.adam(0.01)
        weights, moments, tried = start, optimizer.init(start), [start]
        gradient = jax.jit(jax.grad(_loss))
        for _ in range(STEPS):
            changes, moments = optimizer.update(gradient(weights, train), moments)
            weights = optax.apply_updates(weights, changes)
            tried.append(weights)
        best = min(tried, key=lambda each: float(_loss(each, held)))
        chosen, last = (np.sqrt(_loss(each, later) / _loss(start, later)) for each in (best, weights))
        print(f"{name}: {chosen:.3f} at the step that did best on held-out history, {last:.3f} after {STEPS} steps")


if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    run_parts(__doc__, {"gains": gains, "carryover": carryover, "network": network})
