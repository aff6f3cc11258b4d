"""The options of an analysis, which travel together."""

from typing import Any, NamedTuple

from srsb_jax import validate
from srsb_jax.design.slots import Strata
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimands import AllUnits, Estimand, StayGroups
from srsb_jax.estimators.general import General, Ratio
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Sizes
from srsb_jax.estimators.variance import Variance


class Estimation(NamedTuple):
    """What is estimated, and how its Wald interval is made."""

    estimand: Estimand = AllUnits()
    variance: Variance = Variance()
    level: float = 0.95

    @classmethod
    def checked(
        cls,
        carryover: int = 0,
        *,
        weights: str = "means",
        adjust: bool = False,
        level: float = 0.95,
        variance: str = "cosine",
        **prediction: Any,
    ) -> "Estimation":
        """From the arguments of `analyze`."""
        kind = {0: AllUnits, 1: StayGroups}.get(validate.whole("carryover", carryover, most=1000), General)
        validate.one_of("value of adjust", adjust, (False, True))
        estimand = kind(int(carryover), validate.one_of("weights", weights, ("means", "fixed")), adjust)
        return cls(estimand, Variance(kind=variance, **prediction), validate.probability("level", level))

    def under(self, design: Design, strata: Strata | None, ratio: Ratio | None) -> "Estimation":
        """With the estimand that fits this design and these data."""
        own = self.estimand
        if design.halves and design.hold == 1 and not (strata or ratio or isinstance(own, General)):
            return self
        if own.weights != "means" or self.variance.kind != "cosine":
            raise InputError(
                "The paper's fixed weights and variances are for two equal arms, redrawn in every period, without "
                "strata, a ratio or a carryover above 1. Leave weights and variance at their defaults."
            )
        members = strata and strata.members
        arms = len(design.arm_names)
        return self._replace(
            estimand=General(
                own.carryover,
                own.weights,
                own.adjust,
                design.hold,
                arms,
                members,
                ratio,
                fixed_effects=own.fixed_effects,
                of_numerator=own.of_numerator,
            )
        )  # type: ignore[arg-type]

    def variance_recorders(self, design: Design, sizes: Sizes) -> list[Recorder]:
        """What the variance needs beyond the terms, after checking that it goes with this design."""
        estimand, variance, _ = self
        if variance.kind == "prediction" and variance.block_size <= estimand.carryover:
            raise InputError("With carryover a block of 1 period is empty. Set block_size to 2 or more.")
        if variance.kind != "plugin":
            return []
        obstacles = {
            "carryover": estimand.carryover,
            "regression adjustment": estimand.adjust,
            "the swap sampler": design.sampler == "swap",
            "another distance than Mahalanobis": design.distance != "mahalanobis",
            "arms with too few units to fit the balancing variables": (
                sizes.units // (4 if design.blocked else 2) < sizes.variables + 2
            ),
        }
        for obstacle, present in obstacles.items():
            if present:
                raise InputError(f'The plug-in variance does not hold with {obstacle}. Use the default, "cosine".')
        return [PluginVariances()]
