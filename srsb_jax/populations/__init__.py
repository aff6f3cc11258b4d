"""Outcomes as a function of assignments: the paper's populations, and a generated marketplace."""

from srsb_jax.populations.factors import FactorModel
from srsb_jax.populations.generated import marketplace
from srsb_jax.populations.paper import autoregressive, autoregressive_carryover, factor, heterogeneous, markov

__all__ = [
    "FactorModel",
    "autoregressive",
    "autoregressive_carryover",
    "factor",
    "heterogeneous",
    "marketplace",
    "markov",
]
