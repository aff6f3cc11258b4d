"""A learned balancing score: a frozen prediction of the next outcome from many lags and covariates."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.design.balancing import Balancing, Lags, Past
from srsb_jax.design.standardizing import Values
from srsb_jax.errors import InputError

if TYPE_CHECKING:
    from srsb_jax.computing.arrays import Tensor


class Weights(NamedTuple):
    """A linear fit, plus one hidden layer for what it misses."""

    linear: np.ndarray  # (features,)
    hidden: np.ndarray  # (features, width)
    bias: np.ndarray  # (width,)
    output: np.ndarray  # (width,)


@dataclass(frozen=True, eq=False, repr=False)
class LearnedScore(Balancing):
    """What `learn_score` returns; pass it as `Design(balance=score)`.

    Attributes:
        lags: the part of the past that it reads.
        weights: plain, read-only arrays.
        held_out: squared error on periods it was not fitted to, as a share of the outcome's variance,
            for the `last_outcome` alone, the `linear` fit and this `score`.
    """

    lags: Lags
    weights: Weights
    held_out: dict[str, float]

    def __post_init__(self) -> None:
        for array in self.weights:
            array.flags.writeable = False

    is_built_in = has_weights = True

    @property
    def reads(self) -> Lags:
        return replace(self.lags, transform=self)

    @property
    def wording(self) -> str:
        return f"a prediction learned from the last {self.lags.outcomes} outcomes"

    def variables(self, state: None, past: Past) -> "Tensor":
        """The prediction from this `past`. There is no `state`."""
        return self(past)

    def stored(self) -> Json:
        return {"score": self.to_dict()}

    def __call__(self, past: Past) -> "Tensor":
        inputs = features(past.outcomes, past.covariates, past.known)[0]
        if inputs.shape[1] != len(self.weights.linear):
            raise InputError(
                f"The score was fitted to {len(self.weights.linear)} lags and covariates, but this data gives "
                f"{inputs.shape[1]}. Use the same covariates as in learn_score."
            )
        if not self.weights.output.any():  # a linear score, whose hidden layer would be nearly all of the work
            return (inputs * self.weights.linear).sum(-1)
        return predict(self.weights, inputs)

    def to_dict(self) -> Json:
        lags = {name: getattr(self.lags, name) for name in ("outcomes", "covariates", "delay")}
        weights = {name: array.tolist() for name, array in self.weights._asdict().items()}
        return {"lags": lags, "weights": weights, "held_out": dict(self.held_out)}

    @classmethod
    def from_dict(cls, stored: Json) -> "LearnedScore":
        """From what `to_dict` has `stored`."""
        weights = Weights(**{name: np.array(values, np.float32) for name, values in stored["weights"].items()})
        return cls(Lags(**stored["lags"]), weights, stored["held_out"])

    def summary(self) -> str:
        """How well it predicted the periods that were held out."""
        own = self.held_out["score"]
        last = self.held_out["last_outcome"]
        return (
            f"On held-out history, the learned score leaves {100 * own:.3g}% of the variance between units "
            f"unexplained, and the last outcome alone {100 * last:.3g}%."
        )

    def __repr__(self) -> str:
        errors = ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in self.held_out.items())
        return f"LearnedScore({self.lags.outcomes} lags; held-out error: {errors})"


def features(outcomes: Values, covariates: Values, known: "int | Tensor") -> tuple[Values, Values]:
    """The score's inputs `(units, features)`, free of each period's level and scale, and the outcomes' scale.

    Lags from before the record began repeat the oldest known one. The arrays may be NumPy's or JAX's.
    """
    xp = outcomes.__array_namespace__()
    lags = outcomes.shape[1]
    outcomes = xp.take(outcomes, xp.maximum(xp.arange(lags), lags - xp.maximum(known, 1)), axis=1)
    covariates = xp.reshape(covariates, (len(outcomes), -1))
    scale = xp.maximum(xp.mean(xp.std(outcomes, axis=0)), 1e-30)
    spread = xp.std(covariates, axis=0)
    columns = [
        (outcomes - xp.mean(outcomes, axis=0)) / scale,
        (covariates - xp.mean(covariates, axis=0)) / xp.where(spread > 0, spread, 1),
    ]
    return xp.concat(columns, axis=1), scale


def predict(weights: Weights, inputs: "Tensor") -> "Tensor":
    """`(rows,)`: inputs . linear + tanh(inputs . hidden + bias) . output."""
    # Sums of products, not matrix products, which an accelerator would round more coarsely.
    hidden = inputs.__array_namespace__().tanh((inputs[..., None] * weights.hidden).sum(-2) + weights.bias)
    return (inputs * weights.linear).sum(-1) + (hidden * weights.output).sum(-1)
