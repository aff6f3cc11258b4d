"""A design in plain words."""

from srsb_jax.design.lags import Lags
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.errors import counted


def describe(design: Design) -> str:
    when = "Each period" if design.hold == 1 else f"Every {design.hold} periods"
    shares = zip(design.arm_names, design.arm_shares, strict=True)
    into = "in half" if design.halves else f"into arms ({', '.join(f'{name}: {share:.0%}' for name, share in shares)})"
    text = f"{when}, the units are split {into} at random{', within each arm of the last draw' * design.blocked}"
    if not design.rerandomizes:
        return f"{text}, with no balancing."
    strictness = (
        f"among the best {100 * design.acceptance:g}%"
        if design.acceptance
        else f"within a distance of {design.threshold:g}"
    )
    how = "improved by swaps" if design.sampler == "swap" else "redrawn"
    distance = (
        ""
        if design.distance == "mahalanobis"
        else f", by {'Euclidean' if design.distance == 'euclidean' else 'a given'} distance"
    )
    return f"{text}. The split is {how} until it is {strictness} at balancing {_balanced(design)}{distance}."


def _balanced(design: Design) -> str:
    lags, balance = design.lags, design.balance
    outcomes = "all earlier outcomes" if lags.outcomes == "all" else f"the last {lags.outcomes} outcomes"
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
