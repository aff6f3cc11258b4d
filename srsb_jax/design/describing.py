"""A design in plain words."""

from srsb_jax.design.lags import Lags
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.errors import counted


def describe(design: Design) -> str:
    if design.hold == 1:
        when = "Each period"
    else:
        when = f"Every {design.hold} periods"
    shares = zip(design.arm_names, design.arm_shares, strict=True)
    if design.halves:
        into = "in half"
    else:
        into = f"into arms ({', '.join(f'{name}: {share:.0%}' for name, share in shares)})"
    text = f"{when}, the units are split {into} at random{', within each arm of the last draw' * design.blocked}"
    if not design.rerandomizes:
        return f"{text}, with no balancing."
    if design.acceptance:
        strictness = f"among the best {100 * design.acceptance:g}%"
    else:
        strictness = f"within a distance of {design.threshold:g}"
    if design.sampler == "swap":
        how = "improved by swaps"
    else:
        how = "redrawn"
    if design.distance == "mahalanobis":
        distance = ""
    else:
        distance = f", by {'Euclidean' if design.distance == 'euclidean' else 'a given'} distance"
    return f"{text}. The split is {how} until it is {strictness} at balancing {_balanced(design)}{distance}."


def _balanced(design: Design) -> str:
    lags = design.lags
    balance = design.balance
    if lags.outcomes == "all":
        outcomes = "all earlier outcomes"
    else:
        outcomes = f"the last {lags.outcomes} outcomes"
    if isinstance(balance, LearnedScore):
        parts = [f"a prediction learned from {outcomes}"]
    elif not isinstance(balance, Lags) or balance.transform:
        parts = ["a function of the past"]
    elif balance.season:
        parts = [f"a blend of {outcomes} that follows their cycle of {balance.season} periods"]
    else:
        parts = ["the last outcome" if lags.outcomes == 1 else "the mean of " * balance.average + outcomes] * bool(
            lags.outcomes
        )
    parts += ["earlier treatments"] * bool(lags.treatments) + ["any covariates"] * bool(lags.covariates)
    return " and ".join(parts) + f" (outcomes arrive {counted(lags.delay, 'period')} late)" * bool(lags.delay)
