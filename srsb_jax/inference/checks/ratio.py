"""Is there a ratio to compare, and does it tell the same story as its numerator?"""

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.inference.findings import Findings
from srsb_jax.output.figures import amounts


def check(evidence: Evidence) -> Caveat | None:
    panel = evidence.observed.panel
    above = some([panel.columns.outcome])
    below = some([panel.columns.denominator or "denominator"]) if panel.counts is None else "the number of events"
    if evidence.observed.estimator.method.of_numerator:
        return Caveat(headline=f"An arm has no {below}, and so no ratio: this is the effect on {above} itself.")

    sentences = []
    for arm in filter(_move_apart, evidence.arms):
        lower, upper = sorted(map(abs, arm.numerator_interval))
        size, *ends = amounts(abs(arm.numerator_effect), (upper - lower) / 4, (lower, upper))
        moved = "fell" if arm.numerator_effect < 0 else "rose"
        where = f" in arm {some([arm.arm])}" if len(evidence.arms) > 1 else ""
        sentences.append(
            f"But the total of {above} {moved}{where}, by {size} per unit and period ({' to '.join(ends)}). The ratio "
            f"went the other way only because {below} {moved} further."
        )
    return Caveat(headline=" ".join(sentences)) if sentences else None


def _move_apart(arm: Findings) -> bool:
    """Whether the ratio and its numerator both clearly changed, in opposite directions."""
    return arm.ratio and arm.significant and all(end * arm.estimate < 0 for end in arm.numerator_interval)
