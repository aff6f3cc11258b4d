"""Names for types that several layers use. Importing them loads neither JAX nor pandas."""

from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

if TYPE_CHECKING:
    import jax

# An int, a JAX key, or the words of one.
Seed: TypeAlias = Union[int, np.integer, np.ndarray, "jax.Array"]
# Arrays in containers of the owner's choosing.
Tree: TypeAlias = Any
# A path, an open file, a frame of any library that offers an Arrow stream, or a `Panel`.
TableSource: TypeAlias = object
# What `json.dumps` takes, by name.
Json: TypeAlias = dict[str, Any]
