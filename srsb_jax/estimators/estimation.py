"""The options of an analysis, which travel together until the design and the data are known."""

from dataclasses import replace
from typing import Any, NamedTuple

from srsb_jax import validate
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimand import Estimand, longest_carryover, usual_estimand
from srsb_jax.estimators.estimator import Data, Estimator, Method
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Sizes
from srsb_jax.estimators.spillover import Spillover, SpilloverEstimator, check_spillover
from srsb_jax.estimators.variance import Variance


class Estimation(NamedTuple):
    """What is estimated, and how its Wald interval is made. `estimand` is the user's own, if there is one."""

    carryover: int = 0
    method: Method = Method()
    variance: Variance = Variance()
    hypothesis: Hypothesis = Hypothesis()
    estimand: Estimand | None = None
    spillover: bool = False

    @classmethod
    def checked(
        cls,
        carryover: int = 0,
        *,
        weights: str = "means",
        adjust: bool = False,
        level: float = 0.95,
        variance: str = "cosine",
        estimand: Estimand | None = None,
        spillover: bool = False,
        **prediction: Any,
    ) -> "Estimation":
        """From the arguments of `analyze`."""
        carryover = validate.whole("carryover", carryover, most=1000)
        if validate.one_of("value of spillover", spillover, (False, True)) and estimand is not None:
            raise InputError("spillover=True chooses the estimand. Leave out one of the two.")
        if estimand is not None:
            validate.instance("estimand", estimand, Estimand, "an instance of your subclass of srsb.Estimand")
            if carryover not in (0, estimand.carryover):
                raise InputError(f"The estimand has a carryover of {estimand.carryover}. Leave out carryover.")
            carryover = validate.whole("The estimand's carryover", estimand.carryover, most=1000)
        validate.one_of("value of adjust", adjust, (False, True))
        method = Method(validate.one_of("weights", weights, ("means", "fixed")), adjust)
        hypothesis = Hypothesis(level=level)
        return cls(carryover, method, Variance(kind=variance, **prediction), hypothesis, estimand, bool(spillover))

    def with_method(self, **changes: Any) -> "Estimation":
        return self._replace(method=self.method._replace(**changes))

    def estimand_under(self, design: Design) -> Estimand:
        if obstacle := self.obstacle_under(design):
            raise InputError(obstacle)
        estimand = self.estimand or usual_estimand(self.carryover, *design.rhythm)
        if self.spillover:
            estimand = Spillover(self.carryover)
        schedule = design.schedule if design.phases else ()
        return replace(estimand, hold=design.hold, crossovers=design.crossovers, schedule=schedule)

    def obstacle_under(self, design: Design) -> str | None:
        """Why the design leaves nothing to estimate this from, with the remedy; if so."""
        if self.spillover and not all(all(shares) for _, shares in design.schedule):
            return "The regression for spillover needs every arm in every period. Keep all arms, or do without it."
        if not design.crossovers:
            return None
        if self.estimand is not None and replace(self.estimand, hold=design.hold).memory:
            return "An estimand that reads earlier draws does not go with crossovers. Leave out one of the two."
        longest = design.hold - 1 if self.spillover else longest_carryover(design.rhythm)
        if self.carryover <= longest:
            return None
        return (
            f"Under these crossovers, the arms trade places too soon to allow for a carryover of {self.carryover}"
            f"{' with spillover' * self.spillover}. An experiment that has run allows `carryover={longest}` at most. "
            f"For a new one, use `hold={self.carryover + 1}`, or no crossovers."
        )

    def is_papers(self, design: Design, has_strata_or_ratio: bool) -> bool:
        """Whether it is one of the paper's two estimands. Its weights and variances are refused for any other."""
        if design.halves and design.scheme is None and not has_strata_or_ratio and self.estimand_under(design).chance:
            return True
        if self.method.weights != "means" or self.variance.kind != "cosine":
            raise InputError(
                "The paper's fixed weights and variances are for its own estimands with two equal arms, redrawn in "
                "every period, without strata, a ratio, spillover, a scheme or a carryover above 1. Leave weights and "
                "variance at their defaults."
            )
        return False

    def estimator(self, design: Design, data: Data, covariates: int) -> Estimator:
        is_papers = self.is_papers(design, data.strata is not None or data.ratio is not None)
        estimand = self.estimand_under(design)
        if design.has_unequal_chances and (self.estimand is not None or estimand.lags):
            raise InputError(
                "Unequal chances are weighed only under the usual estimand, with a carryover of 1 at most or shorter "
                "than the hold. Hold each draw for longer, or use a scheme that gives all units the same chances."
            )
        if not self.spillover:
            return Estimator(estimand, self.method, data, self.variance, self.hypothesis, is_papers)
        check_spillover(data, covariates * self.method.adjust)
        pooled = data._replace(strata=None)
        return SpilloverEstimator(estimand, self.method, pooled, self.variance, self.hypothesis, is_papers, whole=data)

    def variance_recorders(self, design: Design, sizes: Sizes) -> list[Recorder]:
        """What the variance needs beyond the period estimates, after checking that it goes with this design."""
        if self.variance.kind == "prediction" and self.variance.block_size <= self.carryover:
            raise InputError("With carryover a block of 1 period is empty. Set block_size to 2 or more.")
        if self.variance.kind != "plugin":
            return []
        smallest_arm = sizes.units // (4 if design.blocked else 2)
        obstacles = {
            "carryover": self.carryover,
            "regression adjustment": self.method.adjust,
            f"the {design.search.name} sampler": not design.search.uniform,
            "another distance than Mahalanobis": design.distance != "mahalanobis",
            "arms with too few units to fit the balancing variables": smallest_arm < sizes.variables + 2,
        }
        for obstacle, is_present in obstacles.items():
            if is_present:
                raise InputError(f'The plug-in variance does not hold with {obstacle}. Use the default, "cosine".')
        return [PluginVariances()]
