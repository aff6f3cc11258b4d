"""From a chunk's records, which have a row for each period, to a few numbers for each path.

That is done on the device, by a second program, so that the host has next to nothing to fetch or to work out. It is in
float64 whatever the scan's precision, since it puts back the level that standardizing took out.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor, namespace, static_field
from srsb_jax.engine.recorders import Acceptance, Excess, Faults, Replays, TrueEffects
from srsb_jax.errors import InputError
from srsb_jax.estimators.contrasts import Contrasts, Series
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Trace
from srsb_jax.estimators.totals import Totals
from srsb_jax.schemes.batch import Fault, fault_message

# Arrays `(paths,)` by name.
Reduced = dict[str, np.ndarray]
_KINDS = 1 + len(Fault)
_RECORDERS = Faults(), Acceptance(), Excess(), TrueEffects(), PluginVariances(), Replays()


class Records(NamedTuple):
    """Those that estimates are made of, as NumPy's arrays or as JAX's. What a job does not record is `None`."""

    totals: Totals
    faults: Int[Tensor, "paths periods"]
    acceptance: Tree
    excess: Tree
    effects: Float[Tensor, "paths periods arms-1"] | None
    plugin: Float[Tensor, "paths periods"] | None
    replays: Totals | None  # with an axis of replays after that of the periods

    @classmethod
    def of(cls, trace: Trace) -> "Records":
        """From the trace of an `EstimatingJob`."""
        totals = next(iter(trace.values()))
        return cls(totals, *(trace.get(recorder) for recorder in _RECORDERS))  # type: ignore[arg-type]

    def series(self, contrasts: Contrasts) -> Series:
        """A path on which the model failed has no estimate at all, or its other periods would pass for the whole."""
        sums = self.totals.sums
        failed = self.not_finite().reshape(-1, *(1,) * (sums.ndim - 1))
        return contrasts.series(self.totals._replace(sums=namespace(sums).where(failed, np.nan, sums)))

    def not_finite(self) -> Bool[np.ndarray, " paths"]:
        """Where the outcome model failed."""
        xp = namespace(self.faults)
        records = jax.tree.leaves([self.totals.sums, self.effects])
        return xp.stack([~xp.isfinite(each.reshape(len(each), -1)).all(1) for each in records]).any(0)

    def mean_excess(self) -> Float[np.ndarray, " paths"]:
        """Over the strip search's cap; 0 under any other search."""
        xp = namespace(self.faults)
        if self.excess is None:
            return xp.zeros(len(self.faults))
        totals, blocks = self.excess
        return totals.sum(1, dtype=np.float64) / xp.maximum(blocks.sum(1), 1)

    def first_faults(self) -> Int[Tensor, " paths"]:
        """A path's first `Fault`, plus `_KINDS` times the periods from then to the end; 0 if it has none."""
        xp = namespace(self.faults)
        periods_left = xp.arange(self.faults.shape[1], 0, -1, dtype=np.int32)
        return xp.where(self.faults > 0, _KINDS * periods_left + self.faults, 0).max(1)


def refuse_faults(first_faults: np.ndarray, periods: int) -> None:
    """From `Records.first_faults`."""
    periods_left, fault = divmod(int(first_faults.max()), _KINDS)
    if fault:
        raise InputError(fault_message(Fault(fault), periods - periods_left))


def unreduced(trace: Trace) -> Trace:
    """All that is not among the `Records`, such as kept paths."""
    return {recorder: record for recorder, record in list(trace.items())[1:] if recorder not in _RECORDERS}


class Reduction(Protocol):
    """A pytree, whose structure shapes the compiled program. It treats NumPy's arrays and JAX's alike."""

    @property
    def needs_host(self) -> bool:
        """Whether it calls a function of the user's that is not written in JAX."""

    def __call__(self, records: Records) -> Reduced: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """What a reduction gave, in one array, since each array that leaves a device costs the host tens of microseconds.

    Attributes:
        columns: their names and types. The last column is `Records.first_faults`, and is not named.
    """

    values: Float[Tensor, "paths columns+1"]
    columns: tuple[tuple[str, np.dtype], ...] = static_field()

    def unpacked(self, periods: int) -> Reduced:
        """On the host. It refuses paths on which a function of the user's failed."""
        *columns, first_faults = np.asarray(self.values).T
        refuse_faults(first_faults, periods)
        return {name: each.astype(dtype, copy=False) for each, (name, dtype) in zip(columns, self.columns, strict=True)}


def reduce(reduction: Reduction, records: Records, periods: int) -> Packed:
    """The first `periods` of the records, since later ones are padding."""
    records = jax.tree.map(lambda part: part[:, :periods], records)
    results = reduction(records)
    columns = [each.astype(np.float64) for each in (*results.values(), records.first_faults())]
    values = namespace(records.faults).stack(columns, axis=1)
    return Packed(values, tuple((name, each.dtype) for name, each in results.items()))
