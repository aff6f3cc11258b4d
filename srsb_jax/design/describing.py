"""A design in plain words."""

from collections.abc import Sequence

from srsb_jax.design.spec import Design
from srsb_jax.errors import counted, some


def describe(design: Design) -> str:
    """How the units are split, what is balanced, and when the arms trade places."""
    if design.phases:
        later = (f"after {counted(first, 'period')} to {in_percent(shares)}" for first, shares in design.schedule[1:])
        return f"{_draws(design)} The shares change {', and '.join(later)}."
    if not design.crossovers:
        return _draws(design)
    every = "in every period" if design.hold == 1 else f"every {design.hold} periods"
    until = "to the end" if design.crossovers == "all" else "until the next split"
    return f"{_draws(design)} The two arms then trade places {every}, {until}."


def in_percent(shares: Sequence[float]) -> str:
    """Like "80% : 20%"."""
    return " : ".join(f"{100 * share:.3g}%" for share in shares)


def _draws(design: Design) -> str:
    span = design.rhythm.span
    when = "Each period" if span == 1 else f"Every {span} periods"
    if design.crossovers == "all":
        when = "Once"
    if design.scheme is not None and design.scheme.wording:
        return f"{when}, {design.scheme.wording.replace('{balanced}', _balanced(design) or 'nothing')}."
    if design.scheme is not None:
        return f"{when}, the arms are drawn by the scheme {some([design.scheme.name])}."
    text = f"{when}, the units are split {_parts(design)} at random"
    if design.blocked:
        text += ", within each arm of the last draw"
    if not design.rerandomizes:
        return f"{text}, with no balancing."

    if design.acceptance:
        strictness = f"among the best {100 * design.acceptance:g}%"
    else:
        strictness = f"within a distance of {design.threshold:g}"
    text += f". The split is {design.search.wording} until it is {strictness} at balancing {_balanced(design)}"
    if design.criterion:
        text += f", by {design.criterion.name}"
    elif design.distance == "euclidean":
        text += ", by Euclidean distance"
    elif design.distance != "mahalanobis":
        text += ", by a given distance"
    return f"{text}."


def _parts(design: Design) -> str:
    if design.halves:
        return "in half"
    shares = (f"{name}: {share:.0%}" for name, share in zip(design.arm_names, design.arm_shares, strict=True))
    return f"into arms ({', '.join(shares)})"


def _balanced(design: Design) -> str:
    lags = design.lags
    parts = [design.balancing.wording]
    if lags.treatments:
        parts.append("earlier treatments")
    if lags.covariates:
        parts.append("any covariates")
    text = " and ".join(filter(None, parts))
    if lags.delay:
        text += f" (outcomes arrive {counted(lags.delay, 'period')} late)"
    return text
