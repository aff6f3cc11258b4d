"""A user's function of one whole replication, evaluated on the device in the outcome's own units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from srsb_jax import validate
from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.computing.tracing import Traced, traced_twice
from srsb_jax.errors import InputError
from srsb_jax.estimators.recording import Period, Recorder, Shuffle, Sizes
from srsb_jax.populations.source import of_own_cell
from srsb_jax.samplers.bits.indexing import take

Statistic = Callable[[Array, Array], Tree]


class OwnUnits(NamedTuple):
    """How a path's outcomes are found. Undoing the standardization would round them, and so break their ties.

    Attributes:
        table: the outcomes by cell. Under a model they are the untreated ones, or `None` if it gives its own.
        centred: what a model gives without treatment, if it is not the `table`. The difference is added to that.
        runs: false for a period in which nobody is treated.
        observed: one more path, which goes through the same arithmetic as the others.
        places: where the scan has each unit, if they are shuffled.
    """

    table: Float[Tensor, "periods cells units"] | None = None
    centred: Float[Tensor, "periods units"] | None = None
    runs: Bool[Tensor, " periods"] | None = None
    observed: Shaped[Tensor, "periods units"] | None = None
    places: Int[Tensor, " units"] | None = None


class Values(NamedTuple):
    """The statistic's leaves, each with the paths first. `observed` repeats the value of that path, if there is one."""

    drawn: list[Tensor]
    observed: list[Tensor] | None


@own_settings()
def traced_statistic(statistic: Statistic, units: int, periods: int) -> Traced:
    """The function as it is now, once it is clear that it gives numbers."""
    validate.instance("statistic", statistic, Callable, "a JAX function (outcomes, assignments)")  # type: ignore[arg-type]
    path = jax.ShapeDtypeStruct((units, periods), jax.dtypes.canonicalize_dtype(float))
    traced = traced_twice(statistic, (path, path), "statistic")
    leaves = jax.tree.leaves(traced.results)
    if not leaves or not all(jnp.isdtype(leaf.dtype, ("bool", "integral", "real floating")) for leaf in leaves):
        raise InputError("The statistic returns no real number. Return one, an array, or a dict or tuple of them.")
    return traced


@dataclass(frozen=True)
class StatisticValues(Recorder):
    """Records `Values`. It keeps each path until its last period, and hands only the values to the host.

    Attributes:
        arms: how many the table tells apart.
    """

    function: Traced
    arms: int

    is_by_period = False

    def update(self, data: OwnUnits, state: None, period: Period) -> tuple[None, tuple[Array, Array | None]]:
        assignment = period.assignment
        if data.places is not None:
            assignment = jax.lax.optimization_barrier(jax.vmap(take, (0, None))(assignment, jnp.asarray(data.places)))
        return None, (assignment, period.modelled)

    def finish(self, data: OwnUnits, state: None, rows: tuple[Array, Array | None]) -> Values:
        assignments, modelled = rows
        paths = assignments.shape[1]
        if data.observed is not None:
            observed = jnp.asarray(data.observed, assignments.dtype)
            assignments = jnp.concatenate([assignments, observed[:, None]], axis=1)
        if data.runs is not None:
            assignments *= data.runs[:, None, None]

        def of_path(arms: Shaped[Array, "periods units"], modelled: Array | None) -> list[Array]:
            outcomes = self._outcomes(data, arms, modelled)
            with jax.default_matmul_precision("highest"):
                return jax.tree.leaves(self.function(outcomes.T, arms.T.astype(outcomes.dtype)))

        values = jax.vmap(of_path, in_axes=1)(assignments, modelled)
        if data.observed is None:
            return Values(list(values), None)
        return Values([each[:paths] for each in values], [each[paths:].repeat(paths, axis=0) for each in values])

    def _outcomes(self, data: OwnUnits, arms: Array, modelled: Array | None) -> Float[Array, "periods units"]:
        if modelled is None:
            previous = jnp.pad(arms[:-1], ((1, 0), (0, 0)))
            return of_own_cell(jnp.asarray(data.table).swapaxes(0, 1), self.arms, previous, arms)
        if data.table is None or data.centred is None:
            return modelled
        return data.table[:, 0] + jax.lax.optimization_barrier(modelled - data.centred)

    def allows_shuffling(self, data: OwnUnits) -> bool:
        return True

    def shuffled(self, data: OwnUnits, places: np.ndarray, mixed: Shuffle) -> OwnUnits:
        return data._replace(places=places)

    def floats(self, sizes: Sizes) -> int:
        return 4 * sizes.periods * sizes.units + self.function.floats

    @property
    def calls_users_code(self) -> bool:
        return True


def by_cell(outcomes: np.ndarray) -> np.ndarray:
    """From `(units, periods, ...)` to `(periods, cells, units)`."""
    return np.ascontiguousarray(outcomes.reshape(*outcomes.shape[:2], -1).transpose(1, 2, 0))
