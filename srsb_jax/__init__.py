"""Sequentially-rerandomized switchback experiments on JAX.

The public names are listed in `__init__.pyi`. They load on first use, so importing the package loads neither JAX
nor pandas.
"""

import lazy_loader

from srsb_jax.version import VERSION as __version__  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
