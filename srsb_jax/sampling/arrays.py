"""The type of a compiled program's inputs: NumPy's arrays on the host, and JAX's inside."""

from typing import TypeAlias

import jax
import numpy as np

Tensor: TypeAlias = np.ndarray | jax.Array
