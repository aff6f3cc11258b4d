"""What the automatic design gains on the public panels, beside other ways to balance and beside the rival."""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from panels import hourly_panels, public_panels

import srsb_jax as srsb
from srsb_jax.design.forecast_fit import Model, Rows, settled
from srsb_jax.planning.choosing import choose_for
from srsb_jax.simulation.compare import Comparison

sys.path.append(str(Path(__file__).parents[1] / "speed"))
from measuring import run_parts

REPLICATIONS = 10_000
# The periods of history, and of the experiment after it.
WINDOWS = {"taxi": (672, 168), "metro": (270, 168), "Penn": (20, 20), "sales": (28, 28)}
WIDTH = 16
STEPS = 300


def comparison(panel: srsb.Panel, history: int, periods: int, effect: str = "2%") -> Comparison:
    """Of the design that `plan` recommends on the history, and of the paper's, on the periods after it."""
    past = panel.window(0, history)
    chosen = choose_for(past, srsb.Design(), 0, periods)
    design = srsb.plan(past, periods=min(periods, history // 2), effect=effect, designs="auto").design
    designs = {"complete": chosen["complete"], "last outcome": srsb.Design(), "automatic": design}
    population = srsb.Population.from_panel(panel.window(history, history + periods), effect=effect)
    return srsb.compare(population, designs, replications=REPLICATIONS)


def gains() -> None:
    """Over complete randomization, with an effect of 2%."""
    panels = hourly_panels() | public_panels()
    print("| panel | last outcome | automatic | rival | the automatic design |\n|---|---|---|---|---|")
    for name, window in WINDOWS.items():
        result = comparison(panels[name], *window)
        rows = [*result.designs[1:], result.adjusted_complete]
        cells = " | ".join(f"{row['gain']:.2f} ± {row['gain_mc_error']:.2f}" for row in rows)
        design = result.runs["automatic"].design
        print(f"| {name} | {cells} | {design.name}, {type(design.balance).__name__} |")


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
    run_parts(__doc__, {"gains": gains, "network": network})
