"""Sequentially-rerandomized switchback experiments on JAX.

The public names are listed in `__init__.pyi`. They load on first use, so importing the package loads neither JAX
nor pandas.
"""

from typing import TYPE_CHECKING

import lazy_loader

from srsb_jax.output.result import Result as _Result
from srsb_jax.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _plot(result: _Result) -> "Figure":
    from srsb_jax.report.plots import plot

    return plot(result)


_Result.plotter = _plot
