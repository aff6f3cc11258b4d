"""The package's own schemes, and all that they are written with. A scheme for one replication needs none of this."""

from srsb_jax.design.rule import Rule
from srsb_jax.design.variables import Variables
from srsb_jax.samplers.tiling import Footprint
from srsb_jax.schemes.batch import Address, Balance, BatchScheme, Fitting, Parameters, Search, Setting, Split
from srsb_jax.schemes.halves import Halves
from srsb_jax.schemes.slots import Slots

__all__ = [
    "Address",
    "Balance",
    "BatchScheme",
    "Fitting",
    "Footprint",
    "Halves",
    "Parameters",
    "Rule",
    "Search",
    "Setting",
    "Slots",
    "Split",
    "Variables",
]
