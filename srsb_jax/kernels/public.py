"""The kernel for a JAX program of your own: a batch of one, which `vmap` turns into a real batch."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from srsb_jax import validate
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import lenient
from srsb_jax.computing.tracing import is_key
from srsb_jax.data.limits import MOST_PERIODS
from srsb_jax.data.panel import checked_strata
from srsb_jax.data.units import Strata
from srsb_jax.design.balancing import Window
from srsb_jax.design.forecast_fit import fit, settled
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.design.standardizing import fill_unreported, reported_mean
from srsb_jax.design.variables import Variables, View
from srsb_jax.errors import InputError
from srsb_jax.kernels.batch import BatchKernel, Overrides
from srsb_jax.kernels.building import Built, build
from srsb_jax.kernels.meshes import as_a_carry, as_jax, gathered
from srsb_jax.kernels.state import State
from srsb_jax.kernels.vectorizing import Paths, vectorized_draw
from srsb_jax.samplers.seeds import is_one_key, two_words
from srsb_jax.schemes.batch import Address, Balance, Fault, Parameters, Setting, Sharing, Split, fault_message


class Info(NamedTuple):
    """How a period's assignment was found. A period that holds or mirrors the last one has distance 0 and no draws.

    Attributes:
        distance: the imbalance, summed over blocks. NaN if the balancing function was not finite for some units, or if
            a scheme gave an unknown arm or impossible chances. Outside `jit`, those two are an error.
        accepted: false if a block reached `max_draws`, so that its best candidate was used, or if `distance` is NaN.
        draws: the candidates tried, summed over blocks.
        excess: 0 but for a rare draw of very many units. Its mean over draws bounds the strip search's overflow.
    """

    distance: Float[Array, ""]
    accepted: Bool[Array, ""]
    draws: Int[Array, ""]
    excess: Float[Array, ""]


@dataclass(frozen=True)
class _Vectorized(BatchKernel):
    """A batch of one, whose draws under `vmap` are those of one larger batch."""

    draw_paths: Callable[[Paths], tuple[Split, Balance]]

    def draw(
        self, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        periods = address.period[None]
        return self.draw_paths(Paths(address.key[None], periods, address.wanted, variables.stacked(), previous))


class Kernel:
    """A design as three pure functions of arrays, for `jit`, `vmap` and `scan`. `kernel` makes one.

    The state is a pytree of arrays that holds the past. Its `period` counts the periods observed so far.
    """

    def __init__(self, design: Design, strata: Sequence[Hashable] | None, periods: int | None) -> None:
        self._design = design
        self._strata = strata
        self._periods = periods
        self._level = View.of(design).level
        self._built: dict[Hashable, Built] = {}

    @lenient()
    def init(self, history: ArrayLike, *, covariates: int = 0) -> State:
        """The state before the first period.

        Args:
            history: `(units, k)` untreated outcomes, oldest first. k may be 0.
            covariates: how many each period has.
        """
        values = _as_real(history)
        if values.ndim not in (1, 2) or not len(values):
            raise InputError(f"history has shape {values.shape}. Give it the shape (units, k), where k may be 0.")
        if values.ndim == 1:
            values = values[:, None]
        units, known = values.shape
        covariates = validate.whole("covariates (how many there are)", covariates)
        design = self._design
        forecast = None
        if design.forecast is not None:
            past = _concrete(values).T
            design = settled(design, past, None)
            forecast = fit(design, past, None, self._periods or 1)
        window = design.window(self._periods or 1, known)
        kernel = self._build(units, covariates, window, known).kernel
        state = kernel.begin(kernel.init(self._presented(values.T), covariates))
        return as_a_carry(jax.tree.map(as_jax, state._replace(forecast=forecast)))

    @lenient()
    def assign(
        self, key: ArrayLike, state: State, covariates: ArrayLike | None = None
    ) -> tuple[State, Int[Array, " units"], Info]:
        """Draw the assignment of the state's period. Calling it again before `observe` draws that period anew.

        Args:
            key: a JAX key. The period is folded in, so one key may serve a whole experiment.
            state: from `init` or `observe`.
            covariates: `(units, p)`, the period's own; left out if there are none.

        Returns:
            The state, each unit's arm as an integer (0 for control), and an `Info`.
        """
        count, units = _checked(state).current_covariates.shape
        values = np.zeros((units, 0)) if covariates is None else _as_real(covariates)
        if values.shape != (units, count) and (values.shape, count) != ((units,), 1):
            raise InputError(
                f"covariates has shape {values.shape}, but the state was made for ({units}, {count}). "
                "Give that shape, or call init with covariates= the number of columns."
            )
        kernel, parameters, _ = self._build(units, count, self._window_of(state))
        period = jnp.asarray(state.period)
        rhythm = self._design.rhythm
        draws = rhythm.draws(period)
        overrides = Overrides(crosses=rhythm.crosses(period) if rhythm.crossovers else None)
        address = Address(_key_words(key), jnp.zeros(1, jnp.uint32), draws[None], period)
        presented = self._presented(values.reshape(units, count).T)
        state, step = kernel.assign(parameters, address, state, presented, overrides)

        if not isinstance(step.fault, jax.core.Tracer) and step.fault[0] > Fault.BALANCING:
            raise InputError(fault_message(Fault(int(step.fault[0])), int(period)))
        invalid = (step.fault[0] > 0) & draws
        distance = jnp.where(invalid, jnp.nan, step.balance.distance.sum())
        accepted = step.balance.accepted.all() & ~invalid
        info = Info(distance, accepted, step.balance.draws.sum(dtype=jnp.int32), step.balance.excess.sum())
        return as_a_carry(state), jnp.asarray(state.current.assignment[0], jnp.int32), info

    @lenient()
    def observe(self, state: State, outcomes: ArrayLike) -> State:
        """End the period with its `outcomes`, `(units,)`. One that is not finite counts as not reported.

        The design's `delay` says when the `state` shows them to a draw.
        """
        count, units = _checked(state).current_covariates.shape
        values = _as_real(outcomes)
        if values.shape != (units,):
            raise InputError(f"outcomes has shape {values.shape}. Give it the shape ({units},).")
        kernel = self._build(units, count, self._window_of(state)).kernel
        return kernel.observe(state, self._presented(values)[None])

    def _window_of(self, state: State) -> Window:
        """A window of all outcomes, or of a forecast's, is as long as the history made it."""
        window = self._design.window(self._periods or 1, 0)
        if not window.outcomes:
            return window
        return window._replace(outcomes=state.outcomes.shape[1] - window.delay)

    def _build(self, units: int, covariates: int, window: Window, history: int = 0) -> Built:
        if (shape := (units, covariates, window)) not in self._built:
            self._design.check_units(units)
            strata = Strata.of(checked_strata(self._strata, units))
            setting = Setting(*shape, strata, Sharing.SEPARATE, history=history, periods=self._periods)
            built = build(self._design, setting, self._design.balancing)
            embedded = built.kernel.with_workload(embedded=True)
            draw_paths = vectorized_draw(embedded, built.parameters)
            self._built[shape] = built._replace(kernel=_Vectorized(**vars(embedded), draw_paths=draw_paths))
        return self._built[shape]

    def _presented(self, values: Tensor) -> Array:
        """`values[..., units]` without gaps, and centred unless a function of the user's needs their level.

        Subtracting a number that is near them is exact, so float32 keeps all the differences that it was given.
        """
        xp = values.__array_namespace__()
        values = xp.where(xp.isfinite(values), values, xp.nan)
        if not self._level:
            values = values - reported_mean(values)  # type: ignore[type-var]
        if isinstance(values, np.ndarray) and (np.abs(values) > jnp.finfo(jnp.result_type(float)).max).any():
            raise InputError("Some values are too large for float32. Divide all of them by one constant.")
        return as_jax(fill_unreported(values), float)  # type: ignore[type-var]

    def __repr__(self) -> str:
        return f"Kernel({self._design.label})"


def kernel(design: Design | str, *, strata: Sequence[Hashable] | None = None, periods: int | None = None) -> Kernel:
    """A design as `init`, `assign` and `observe`, to call inside a JAX program of your own.

    With the same key in every period, it draws what the first replication of `simulate` draws from that seed.

    Args:
        design: a `Design`, or the name of one.
        strata: `(units,)` labels. Each stratum is split by itself.
        periods: the experiment's length. A design that balances on all of the past or on a `Forecast` needs it,
            because the state has a fixed size. Beyond that length, the oldest periods drop out, and the forecast's
            pattern begins again. A scheme's `init` is given it.

    Example:
        >>> kernel = srsb.kernel("srsb")
        >>> state = kernel.init(np.random.default_rng(0).normal(size=(30, 1)))
        >>> state, arms, info = kernel.assign(jax.random.key(0), state)
        >>> state = kernel.observe(state, 1.0 + 0.1 * arms)
        >>> int(arms.sum()), int(state.period)
        (15, 1)
    """
    design = checked_design(design)
    lags = design.lags
    keeps_all = "all" in (lags.outcomes, lags.treatments, lags.covariates)
    if periods is not None:
        has_a_row_for_each = keeps_all or design.forecast is not None
        periods = validate.whole("periods", periods, 1, MOST_PERIODS if has_a_row_for_each else 2**31 - 1)
    elif keeps_all:
        raise InputError(
            "This design balances on all of the past, so its state must know how long that gets. Give periods=, or "
            "balance on a fixed number of lags, as in Lags(outcomes=7, transform=...)."
        )
    elif design.forecast is not None:
        raise InputError("A Forecast is worked out ahead for every period, so it must know how many. Give periods=.")
    return Kernel(design, strata, periods)


def _concrete(history: Tensor) -> np.ndarray:
    """`(units, k)` on the host, without gaps."""
    if isinstance(history, jax.core.Tracer):
        raise InputError("A Forecast is fitted to the history with NumPy. Call init outside of jit, vmap and scan.")
    values = np.asarray(history, np.float64).T
    return fill_unreported(np.where(np.isfinite(values), values, np.nan)).T


def _as_real(values: ArrayLike) -> Tensor:
    """Data from the host stay in float64 until they are centred."""
    if isinstance(values, jax.Array):
        return gathered(values).astype(jnp.promote_types(values.dtype, jax.dtypes.canonicalize_dtype(float)))
    return np.asarray(values, np.float64)


def _checked(state: State) -> State:
    if not isinstance(state, State) or state.current_covariates.ndim != 2:
        raise InputError("state is not that of one experiment. Use what init or observe returned; for several, vmap.")
    return state


def _key_words(key: ArrayLike) -> Array:
    words = jax.random.key_data(key) if is_key(key) else jnp.asarray(key)
    if not is_one_key(words):
        raise InputError("key is not a single JAX key. Make one with jax.random.key; for several, use vmap.")
    return two_words(words)
