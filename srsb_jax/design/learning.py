"""Fit a balancing score to pre-experiment history."""

import jax
import jax.numpy as jnp
import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed, Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.data.panel import Panel
from srsb_jax.design.balancing import Lags
from srsb_jax.design.score import LearnedScore, Weights, features, predict
from srsb_jax.design.standardizing import last_rows
from srsb_jax.errors import InputError
from srsb_jax.samplers.seeds import generator

_WIDTH = 16
_HELD_OUT = 0.25
_MOST_ROWS = 100_000
# The network must beat the linear fit by this share on the held-out periods, or its gain may be luck.
_WORTHWHILE = 0.02

Rows = tuple[np.ndarray, np.ndarray]
_Training = tuple[Weights, Tree, Weights, Tensor]  # the latest and its moments; the best and its error


@own_settings()
def learn_score(
    history: Panel, *, lags: int = 7, covariates: int = 1, delay: int = 0, steps: int = 300, seed: Seed = 0
) -> LearnedScore:
    """Learn to predict a period's outcomes from `lags` earlier ones and the covariates, as one variable to balance.

    Training starts from the least-squares fit and adds a small network with Adam. The last quarter of the periods is
    held out and chooses among the last outcome alone, the linear fit and every step of training.

    Args:
        history: untreated periods from before the experiment. Fitting on the experiment's own would leak its future.
        lags: how many of the latest outcomes it reads.
        covariates, delay: as in `Lags`.
        steps: of training; with 0 the score stays linear.
        seed: of the network's first weights.

    Example:
        >>> score = srsb.learn_score(srsb.populations.marketplace(30, 40), lags=7, steps=0)
        >>> score.held_out["score"] <= score.held_out["last_outcome"]
        True
    """
    validate.instance("history", history, Panel, "Panel(...) or read_panel(...)")
    window = Lags(
        outcomes=validate.whole("lags", lags, 1), covariates=validate.whole("covariates", int(covariates)), delay=delay
    )
    if history.assignments is not None and history.assignments.any():
        raise InputError("The history has treated periods. Fit the score on the periods before the experiment.")
    history = history.as_history()
    periods = np.arange(lags + delay, len(history.periods))
    if len(periods) < 4:
        raise InputError(
            f"A score on {lags} lags needs {lags + delay + 4} periods of history. Give more, or fewer lags."
        )
    random = generator(seed)
    split = len(periods) - round(_HELD_OUT * len(periods))
    train, held = (_rows(history, window, part, random) for part in (periods[:split], periods[split:]))

    count = train[0].shape[1]
    gram = train[0].T @ train[0]
    linear = np.linalg.solve(gram + 1e-6 * np.eye(count) * (1 + np.trace(gram) / count), train[0].T @ train[1])
    start = Weights(linear, random.normal(0, count**-0.5, (count, _WIDTH)), np.zeros(_WIDTH), np.zeros(_WIDTH))
    latest = np.eye(count)[lags - 1]
    slope = (latest @ train[0].T @ train[1]) / max(latest @ gram @ latest, 1e-30)
    candidates = {
        "last_outcome": start._replace(linear=latest * slope),
        "linear": start,
    }
    if validate.whole("steps", steps):
        candidates["network"] = jax.tree.map(np.asarray, _train(start, train, held, steps))
    variance = float(np.square(held[1]).mean()) or 1.0
    errors = {name: float(_loss(weights, held)) / variance for name, weights in candidates.items()}
    best = min(errors, key=lambda name: errors[name] / (1 - _WORTHWHILE * (name == "network")))
    report = {"last_outcome": errors["last_outcome"], "linear": errors["linear"], "score": errors[best]}
    return LearnedScore(window, jax.tree.map(lambda array: np.array(array, np.float32), candidates[best]), report)


def _rows(history: Panel, window: Lags, periods: np.ndarray, random: np.random.Generator) -> Rows:
    """Inputs and targets for these periods, thinned at random if there are very many."""
    lags = int(window.outcomes)
    covariate_lags = int(window.covariates)
    if history.covariates is None:
        covariates = np.zeros((*history.outcomes.shape, 0))
    else:
        covariates = history.covariates
    inputs = []
    targets = []
    for period in periods:
        recent = last_rows(covariates[:, : period + 1].transpose(1, 0, 2), covariate_lags).transpose(1, 0, 2)
        stop = period - window.delay
        rows, scale = features(history.outcomes[:, stop - lags : stop], recent, lags)
        outcomes = history.outcomes[:, period]
        kept = random.permutation(len(rows))[: max(2, _MOST_ROWS // len(periods))]
        inputs.append(rows[kept])
        targets.append(((outcomes - outcomes.mean()) / scale * rows[:, :lags].any())[kept])
    return np.concatenate(inputs), np.concatenate(targets)


def _loss(weights: Weights, rows: Rows) -> Tensor:
    """The mean squared error."""
    inputs, targets = rows
    return ((predict(weights, inputs) - targets) ** 2).mean()


@jax.jit
def _train(start: Weights, train: Rows, held: Rows, steps: int) -> Weights:
    """The weights of the step that did best on the held-out rows."""
    import optax  # which takes longer to load than a linear score takes to fit

    # Steps in proportion to the error that is left, which can be a thousandth of the outcome's variance.
    optimizer = optax.adam(0.01 * jnp.sqrt(_loss(start, train)))

    def update(_: int, state: _Training) -> _Training:
        weights, moments, best, lowest = state
        changes, moments = optimizer.update(jax.grad(_loss)(weights, train), moments)
        weights = optax.apply_updates(weights, changes)
        error = _loss(weights, held)
        best = jax.tree.map(lambda new, old: jnp.where(error < lowest, new, old), weights, best)
        return weights, moments, best, jnp.fmin(error, lowest)

    return jax.lax.fori_loop(0, steps, update, (start, optimizer.init(start), start, _loss(start, held)))[2]
