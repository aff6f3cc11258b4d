"""The decision in words, and each metric against its margin as a table."""

import math

from srsb_jax.errors import printable, some
from srsb_jax.inference.findings import Findings, Obstacle, Standing
from srsb_jax.output.figures import amounts, percentages

_OBSTACLES = {
    Obstacle.NO_DATA: "it has no data yet",
    Obstacle.NO_LEVEL: "its control mean is negative, so the margin must be in its own units",
    Obstacle.CAUTION: "a caveat puts its estimate in doubt",
    Obstacle.COMPLIANCE: "too few units complied with their assignment",
    Obstacle.TREND: "the latest part of the experiment does not show what the whole does",
}


def decisions(result: Findings) -> list[str]:
    """A sentence or two for each arm."""
    if result.decision is None:
        return []
    if len(result.arms) <= 1:
        return [f"{result.decision.capitalize()}: {_reason(result)}"]
    return [f"{_about(arm)} {_reason(arm)}" for arm in result.arms]


def _about(arm: Findings) -> str:
    name = f"arm {arm.arm if isinstance(arm.design.arms, int) else some([arm.arm])}"
    return f"Undecided on {name}:" if arm.decision == "undecided" else f"{str(arm.decision).capitalize()} {name}:"


def _reason(arm: Findings) -> str:
    outcome, *guardrails = arm.standings
    assumed = "" if outcome.is_stated else f" That takes higher {printable(outcome.name)} to be better."
    if arm.doubts:
        return " ".join([arm.doubts[0][0].lower() + arm.doubts[0][1:], *arm.doubts[1:]])
    if arm.decision == "ship":
        passed = _passes(outcome)
        if guardrails:
            passed += f", and {_passes(guardrails[0]) if len(guardrails) == 1 else 'every guardrail holds'}"
        return f"{passed}.{assumed}"
    if arm.decision == "do not ship":
        failed = ", and ".join(_fails(each) for each in arm.standings if each.status == "failed")
        return f"{failed}.{assumed if outcome.status == 'failed' else ''}"
    questions = [_question(each) for each in arm.standings if each.status == "open"]
    return f"it is still open {', and '.join(questions)}."


def _passes(standing: Standing) -> str:
    if standing.margin:
        return f"any harm to {printable(standing.name)} is within its margin of {_margin(standing)}"
    return f"the effect on {printable(standing.name)} is an improvement"


def _fails(standing: Standing) -> str:
    if standing.margin:
        return f"the harm to {printable(standing.name)} exceeds its margin of {_margin(standing)}"
    return f"the effect on {printable(standing.name)} is harmful"


def _question(standing: Standing) -> str:
    why = "" if standing.obstacle is None else f" ({_OBSTACLES[standing.obstacle]})"
    if standing.is_guardrail and not (standing.margin or why):
        why = " (which a guardrail without a margin must show)"
    return f"whether {_passes(standing)}{why}"


def _margin(standing: Standing) -> str:
    return standing.margin if isinstance(standing.margin, str) else f"{standing.margin:,.12g}"


def standing_rows(result: Findings, interval_name: str) -> list[dict[str, str]]:
    """Only if some metric was stated. The sizes are shares, unless the margin is in the metric's own units."""
    if not any(each.is_stated for each in result.standings):
        return []
    rows = []
    for arm in result.arms or [result]:
        for each in arm.standings:
            row = {"metric": each.name, **({"arm": arm.arm} if len(result.arms) > 1 else {})}
            _, (size, lower, upper) = sizes_of(each)
            row |= {"role": "guardrail" if each.is_guardrail else "outcome", "effect": size}
            row[interval_name] = "none yet" if "n/a" in (lower, upper) else f"{lower} to {upper}"
            rows.append(row | {"must be": requirement(each), "status": each.status})
    return rows


def sizes_of(standing: Standing) -> tuple[list[float], list[str]]:
    """The effect and the ends of its interval, on the scale of its margin: as numbers, and as text."""
    if standing.is_in_shares and math.isfinite(standing.relative_effect):
        shares = standing.relative_effect, standing.relative_interval
        return [shares[0], *shares[1]], percentages(*shares)
    return [standing.estimate, *standing.interval], amounts(standing.estimate, standing.std_error, standing.interval)


def requirement(standing: Standing) -> str:
    if standing.better == "lower":
        return f"below {_margin(standing)}"
    return f"above {'-' if standing.margin else ''}{_margin(standing)}"
