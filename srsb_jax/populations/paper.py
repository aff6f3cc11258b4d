"""The populations of the paper's section 5 and its appendix."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data import limits
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError
from srsb_jax.populations import paper_sampled
from srsb_jax.populations.factors import FactorModel
from srsb_jax.populations.model import StepOnCovariates
from srsb_jax.populations.noise import normal
from srsb_jax.populations.population import Population, in_random_order
from srsb_jax.samplers.seeds import derived_key, generator, seed_key

_CARRYOVER_EFFECTS = np.array([[0, 1], [0.5, 3.5]])
_EFFECT_STREAM = 10
_SHOCK_STREAM = 11
_NOISE_STREAM = 12


def autoregressive(
    units: int = 200,
    periods: int = 20,
    *,
    rho: float = 1.0,
    effect: float = 0.5,
    history: int = 0,
    seed: Seed = 0,
    generated: bool = False,
    sample: bool = False,
) -> Population:
    """Section 5.1: U = 0.8 U' + rho X + e from U = 0, with X ~ N(0, 1), Var e = 0.25, and a constant effect.

    Args:
        units, periods: how many there are.
        rho: the covariate's weight.
        effect: what treatment adds.
        history: how many untreated periods come before the first. The paper has none.
        seed: an int or a JAX key.
        sample: draw the population anew for each replication, on the device.
        generated: make each period inside the scan and hold no table. The noise then has other values.
    """
    rho = validate.number("rho", rho)
    effect = validate.number("effect", effect)
    if sample:
        return _sampled(units, periods, history, 0.8, rho, np.array([0, effect]), seed)
    if not generated:
        return _from_autoregression(units, periods, history, 0.8, rho, np.array([0, effect]), seed)
    before = _autoregression(units, validate.whole("history", history), 0.8, rho, seed)[0]
    population = Population.from_model(
        StepOnCovariates(_autoregressive_step),
        units=units,
        periods=periods,
        state=before[:, -1] if history else np.zeros(units),
        data={"key": derived_key(seed, _NOISE_STREAM), "rho": rho, "effect": effect, "like": np.zeros(units, bool)},
        covariates=_generated_covariate,
        history=before,
        carryover=0,
    )
    return in_random_order(population)


def autoregressive_carryover(
    units: int = 600, periods: int = 40, *, history: int = 0, seed: Seed = 0, sample: bool = False
) -> Population:
    """Section 5.2: U = 0.7 U' + X + e. Switching on adds 1, switching off 0.5, and staying treated 3.5.

    Args:
        units, periods: how many there are.
        history: how many untreated periods come before the first. The paper has none.
        seed: an int or a JAX key.
        sample: draw the population anew for each replication, on the device.
    """
    make = _sampled if sample else _from_autoregression
    return make(units, periods, history, 0.7, 1.0, _CARRYOVER_EFFECTS, seed)


def heterogeneous(
    units: int = 600, periods: int = 40, *, history: int = 0, seed: Seed = 0, sample: bool = False
) -> Population:
    """The appendix: as section 5.2, but each effect is doubled or absent by a fair coin for every unit and period.

    Args:
        units, periods: how many there are.
        history: how many untreated periods come before the first. The paper has none.
        seed: an int or a JAX key.
        sample: draw the population anew for each replication, on the device.
    """
    if sample:
        return _sampled(units, periods, history, 0.7, 1.0, _CARRYOVER_EFFECTS, seed, doubled=2.0)
    shape = validate.whole("units", units, 2), validate.whole("periods", periods, 1), 2, 2
    limits.check_generated(units, periods)
    coins = generator(derived_key(seed, _EFFECT_STREAM)).integers(2, size=shape)
    return _from_autoregression(units, periods, history, 0.7, 1.0, 2 * _CARRYOVER_EFFECTS * coins, seed)


def factor(
    panel: Panel,
    *,
    tau: float = 0.5,
    carryover: int = 0,
    rank: int = 2,
    history: int = 0,
    seed: Seed = 0,
    sample: bool = False,
) -> Population:
    """Sections 5.3.1 and 5.3.2: a factor model of the standardized panel, whose first periods give the `history`.

    Args:
        panel, rank: what the factor model is fitted to, and how many factors it has.
        tau: what treatment adds.
        carryover: with 1, staying treated adds 2 tau, and switching off nothing.
        history: how many untreated periods come before the first. The paper has none.
        seed: an int or a JAX key.
        sample: draw the population anew for each replication, on the device.
    """
    fitted = _fitted(panel, rank, history)
    has_carryover = validate.one_of("carryover", carryover, (0, 1))
    tau = validate.number("tau", tau)
    if sample:
        parameters = {"tau": tau, "carryover": float(carryover)}
        return paper_sampled.on_factors(paper_sampled.factor_step, fitted, history, seed, parameters, carryover)
    before, base = np.hsplit(fitted.sample(seed=seed, standardized=True), [history])
    shares = [[0, 1], [0, 2]] if has_carryover else [0, 1]
    return Population.from_table(np.add.outer(base, tau * np.array(shares)), history=before)


def markov(
    panel: Panel, *, rho: float = 0.5, rank: int = 2, history: int = 0, seed: Seed = 0, sample: bool = False
) -> Population:
    """Section 5.3.3: a latent state S = rho S' + W' + v, and Y = base + 0.5 (1 + W) tanh(S) + x.

    The base is the factor model's, and Var v = Var x = 0.16.

    Args:
        panel, rank: what the factor model is fitted to, and how many factors it has.
        rho: how much of the state is left after a period.
        history: how many untreated periods come before the first. The paper has none.
        seed: an int or a JAX key.
        sample: draw the population anew for each replication, on the device.
    """
    fitted = _fitted(panel, rank, history)
    rho = validate.number("rho", rho)
    if sample:
        return paper_sampled.on_factors(paper_sampled.markov_step, fitted, history, seed, {"rho": rho}, carryover=1)
    before, base = np.hsplit(fitted.sample(seed=seed, standardized=True), [history])
    units, periods = base.shape
    state_shocks, noise = generator(derived_key(seed, _SHOCK_STREAM)).normal(0, 0.4, (2, periods, units))
    state_shocks[0] = 0
    data = {"rho": rho, "shocks": state_shocks, "base": base.T + noise}
    return Population.from_model(
        _markov_step, units=units, periods=periods, state=np.zeros(units), data=data, history=before
    )


def _markov_step(
    carried: jax.Array, assignment: jax.Array, period: jax.Array, data: dict[str, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    latent = carried + data["shocks"][period]
    return data["rho"] * latent + assignment, data["base"][period] + 0.5 * (1 + assignment) * jnp.tanh(latent)


def _normal(period: jax.Array, data: dict[str, jax.Array], stream: int) -> jax.Array:
    return normal(data["key"], 2 * period + stream, len(data["like"]))


def _generated_covariate(period: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return _normal(period, data, 0)


def _autoregressive_step(
    last: jax.Array, assignment: jax.Array, period: jax.Array, data: dict[str, jax.Array], covariates: jax.Array
) -> tuple[jax.Array, jax.Array]:
    untreated = 0.8 * last + data["rho"] * covariates[0] + 0.5 * _normal(period, data, 1)
    return untreated, untreated + data["effect"] * assignment


def _autoregression(
    units: int, periods: int, persistence: float, rho: float, seed: Seed
) -> tuple[np.ndarray, np.ndarray]:
    limits.check_generated(validate.whole("units", units, 2), periods)
    covariate, noise = generator(seed).normal(size=(2, units, periods))
    shocks = rho * covariate + 0.5 * noise
    return scipy.signal.lfilter([1], [1, -persistence], shocks) if periods else shocks, covariate


def _from_autoregression(
    units: int, periods: int, history: int, persistence: float, rho: float, effects: np.ndarray, seed: Seed
) -> Population:
    total = validate.whole("history", history) + validate.whole("periods", periods, 1)
    untreated, covariate = _autoregression(units, total, persistence, rho, seed)
    base = untreated[:, history:].reshape(units, periods, *[1] * min(effects.ndim, 2))
    return Population.from_table(base + effects, covariate[:, history:], untreated[:, :history])


def _sampled(
    units: int,
    periods: int,
    history: int,
    persistence: float,
    rho: float,
    effects: np.ndarray,
    seed: Seed,
    doubled: float | None = None,
) -> Population:
    """`effects` are by current arm, or by previous and current arm."""
    shape = np.zeros((validate.whole("units", units, 2), validate.whole("history", history), 0))
    by_cell = np.broadcast_to(effects, (2, 2)).astype(float)
    model = paper_sampled.Autoregression(seed_key(seed), persistence, rho, by_cell, doubled, shape)
    return in_random_order(paper_sampled.autoregression(model, periods, carryover=effects.ndim - 1))


def _fitted(panel: Panel, rank: int, history: int) -> FactorModel:
    fitted = FactorModel.fit(panel, rank=rank)
    periods = fitted.factors.shape[1]
    if validate.whole("history", history) >= periods:
        raise InputError(f"A history of {history} periods leaves none of the panel's {periods}. Lower it.")
    return fitted
