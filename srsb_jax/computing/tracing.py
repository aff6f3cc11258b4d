"""A user's JAX function, pinned down as it is at one moment.

JAX finds a compiled program by the identity of the Python function, and so misses a change to a global, a closure or
an attribute that the function reads. A `Traced` function is found by what it computes.
"""

import hashlib
import heapq
import math
import re
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from srsb_jax.aliases import Tree
from srsb_jax.computing.constants import body_of, constants_of, current_traces, nested_in
from srsb_jax.computing.jax_settings import own_settings, users_promotion
from srsb_jax.errors import InputError

# Under a new value of this, JAX also traces anew the jitted helpers and loop bodies that the function calls.
_TRACE_CACHE = jax.make_user_context()
_ARRAYS_AT_ONCE = 6  # of a function's largest; XLA fuses most others away, and reuses their memory


class Traced:
    """The computation that `function` does for arguments of these shapes and types, with copies of its constants.

    Two of them are equal if they compute the same, so they can be static arguments of a compiled program.

    Attributes:
        role: what messages call it, such as "model's step".
        digest: a hash of the computation. It repeats between processes that have the same JAX and precision.
        is_steady: whether a second trace was the same.
        results: their shapes and types.
        floats: about how many numbers it holds at once.
    """

    def __init__(self, function: Callable[..., Tree], arguments: tuple[Tree, ...], role: str) -> None:
        self.role = role
        self._function = function
        self._arguments = jax.eval_shape(lambda values: values, arguments)
        self._double = _in_double_precision()
        trace, again = current_traces(self._trace_anew, role)
        self.results: Tree = self._latest_results
        self._results = jax.tree.structure(self.results)
        self.floats = sum(heapq.nlargest(_ARRAYS_AT_ONCE, _sizes(trace.jaxpr)))
        self._constants = [each if is_key(each) else np.array(each) for each in trace.consts]
        self._body = trace.jaxpr
        self.digest = _digest(trace)
        self.is_steady = _digest(again) == self.digest
        # The trace does not show what a call back to Python does.
        self._identity = self.digest, id(function) if "callback" in str(trace) else None

    def __call__(self, *arguments: Tree) -> Tree:
        if _in_double_precision() != self._double:  # the trace holds for its own precision alone
            return Traced(self._function, arguments, self.role)(*arguments)
        values = jax.core.eval_jaxpr(self._body, self._constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._results, values)

    @own_settings()
    def has_changed(self) -> bool:
        """Whether the function would now compute something else."""
        return _digest(current_traces(self._trace_anew, self.role)[0]) != self.digest

    def _trace_anew(self) -> ClosedJaxpr:
        tracer = jax.make_jaxpr(lambda *arguments: self._function(*arguments), return_shape=True)
        try:
            with (
                _TRACE_CACHE(object()),
                users_promotion(),
                jax.enable_x64(self._double),
                jax.default_matmul_precision("highest"),
            ):
                trace, self._latest_results = tracer(*self._arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            raise InputError(
                f"JAX cannot trace the {self.role} ({cause}). Write it with jax.numpy in place of NumPy, and with "
                "jnp.where in place of `if`. Pass any table that it looks up by period as a JAX array."
            ) from error
        return trace

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and (self._identity, self._results) == (other._identity, other._results)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A trace cannot be pickled, so another process makes its own."""
        return Traced, (self._function, self._arguments, self.role)


def is_ours(function: object) -> bool:
    """Whether this function, or this object's class, is the package's own."""
    return str(getattr(function, "__module__", "")).startswith("srsb_jax.")


def pinned(function: Callable[..., Tree], arguments: tuple[Tree, ...], role: str) -> Callable[..., Tree]:
    """A user's function as `Traced`. The package's own read only their arguments."""
    if is_ours(function):
        return function
    return traced_twice(function, arguments, role)


def traced_twice(function: Callable[..., Tree], arguments: tuple[Tree, ...], role: str) -> Traced:
    """Refuses a function whose two traces differ."""
    traced = Traced(function, arguments, role)
    if not traced.is_steady:
        raise InputError(
            f"The {role} is not the same from one trace to the next, as happens when it draws from np.random or counts "
            "its calls. JAX runs its Python once, so every period would meet the same values. Draw noise with "
            "jax.random, from a key that is folded with the period: jax.random.fold_in(key, period)."
        )
    return traced


def _in_double_precision() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def is_key(value: object) -> bool:
    """Whether it is an array of JAX's typed keys, or stands for one."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", bool), jax.dtypes.prng_key)


def _digest(trace: ClosedJaxpr) -> str:
    text = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", str(trace))  # addresses and source lines of custom functions
    digest = hashlib.sha256(text.encode())
    for constant in constants_of(trace):
        digest.update(np.asarray(jax.random.key_data(constant) if is_key(constant) else constant).tobytes())
    return digest.hexdigest()


def _sizes(body: Jaxpr) -> Iterator[int]:
    """Those of all the arrays that it makes, in nested traces too."""
    for equation in body.eqns:
        for nested in nested_in(equation):
            yield from _sizes(body_of(nested))
        yield from (math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)


def shape_of(kind: type, *shape: int) -> Tree:
    """Stands for an array in a trace."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))


def same_state(old: Tree, new: Tree, who: str) -> Tree:
    """The `new` state in the types of the `old`, which a loop must keep. `who` returned it."""
    new = jax.tree.map(jnp.asarray, new)

    def fits(before: jax.Array, after: jax.Array) -> bool:
        if is_key(before) or is_key(after):
            return before.shape == after.shape and before.dtype == after.dtype
        return before.shape == after.shape and np.can_cast(after.dtype, before.dtype, "same_kind")

    old_form: object = jax.tree.structure(old)
    has_same_form = old_form == jax.tree.structure(new)
    if not (has_same_form and jax.tree.all(jax.tree.map(fits, old, new))):
        before, after = (jax.tree.map(lambda part: f"{part.dtype}{list(part.shape)}", each) for each in (old, new))
        raise InputError(
            f"{who} was given the state {before}, and returned {after}. Let init return one of the same form, shapes "
            "and types."
        )
    return jax.tree.map(lambda before, after: after if is_key(after) else after.astype(before.dtype), old, new)
