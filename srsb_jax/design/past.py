"""The past that a balancing function may see. Importing it does not load JAX."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int


class Past(NamedTuple):
    """What a balancing function is given. It holds nothing from the future, so no function can look ahead.

    Time runs left to right: `outcomes[:, -1]` is the latest reported outcome and `covariates[:, -1]` the current
    period's covariates. Columns from before the record began are zero.

    Attributes:
        outcomes, treatments: `(units, lags)`.
        covariates: `(units, lags, p)`.
        period: the period being assigned, from 0.
        known: how many of the last columns of `outcomes` are real.
    """

    outcomes: Float[Array, "units lags"]
    treatments: Float[Array, "units treatment_lags"]
    covariates: Float[Array, "units covariate_lags covariates"]
    period: Int[Array, ""]
    known: Int[Array, ""]


def as_they_are(past: Past) -> Float[Array, "units variables"]:
    """The variables of a design without a transform: the outcomes, treatments, then covariates, each oldest first."""
    covariates = past.covariates.reshape(len(past.outcomes), -1)
    return past.outcomes.__array_namespace__().concat([past.outcomes, past.treatments, covariates], axis=1)
