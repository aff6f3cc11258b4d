"""What an analysis returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from srsb_jax import validate
from srsb_jax.errors import InputError
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.inference import decision_wording, wording
from srsb_jax.inference.deciding import decide
from srsb_jax.inference.findings import Findings, Verdict
from srsb_jax.inference.versus import Versus, versus

if TYPE_CHECKING:
    from srsb_jax.output.style import Captioned


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Findings):
    """The estimated effect, for each unit and period or on a ratio, and its uncertainty.

    Attributes:
        decision: `"ship"`, `"do not ship"` or `"undecided"`. Each of the `arms` has its own.
        standings: how the outcome, and then each guardrail, stands against its margin.
        doubts: why nothing can be decided, whatever the `standings`.
        guardrails: a result for each, by its name.
        p_value: of no effect, two-sided. It is the exact test's if that was run, and else the verdict's.
        verdict_p_value, fixed_p_value: the one that the verdict goes by, and that of a single look. They differ at an
            early look.
        interval_method: `"wald"` or `"randomization"`; it is the t interval unless one effect fixes every outcome. A
            scheme whose draws are not independent then has `"none"`.
        control_mean: the mean outcome without treatment, to which `relative_effect` and `relative_interval` refer.
        total_effect, total_interval: what treating every unit would have added, in the `measured_periods` and the
            units that count in them. A ratio has no total.
        sequential_interval: valid however often one looks.
        simultaneous_interval: holds for all arms together. At an early look it is sequential, like `relative_interval`.
        adjusted_p_value: for the number of arms; in `metrics`, for the number of arms and metrics.
        verdict: whether the headline reports an effect, and the interval that it goes by.
        caveats: the warnings that change how the verdict is to be read. They stand in the headline.
        may_be_biased: whether a caveat puts the estimate or its interval in doubt.
        is_undermined: whether a caveat keeps the verdict from deciding.
        notes: how the data were read and used. Those among the `warnings` need no action.
        carryover_p_value: small if the effect outlasts `carryover`. It then seems to need `carryover_needed`.
        lag_estimates, lag_std_errors, lag_half_widths: a draw's effect on the outcome 0, 1, ... periods after it.
        spillover: whether the estimate allows for it.
        spillover_p_value: small if units affect their neighbours; NaN if none are known.
        parts: with neighbours, the `"direct"` part of a launch's effect and the `"neighbours"`' part.
        incremental_return, incremental_return_interval: for a ratio, the effect on its numerator over that on its
            denominator, such as sales gained for each further unit of spend.
        numerator_effect, numerator_interval: for a ratio, the effect on its numerator, for each unit and period.
        series, shared_series: the period estimates as `verdict_on` and `versus` read them.
        phases: if there are several, each one's first period as `since`, and its `periods`, `units` and `shares`.
        period_weights: where the shares change, what each of the `period_estimates` weighs. They add up to 1.
        period_estimates: `(periods,)`; NaN for a period without one. A held draw's stands at its first period.
        distances, thresholds, accepted: `(periods,)`, the balance reached, summed over blocks.
        null_distribution: the replayed estimates of a randomization test, else `None`.
        excluded_units: units of a live experiment that did not report in some period.
        capping: how much a cap took off the outcome, in all and by arm; `None` without one.
        compliance, compliance_by_arm: in a live experiment that was told, the share of unit-periods that ran as
            assigned.
        estimand: its name. Unless it `is_launch_effect`, there is no `total_effect`.
        arms: a result for each arm against control. The figures here are those of the first.
        segments, strata: the effect within each, by its label.
        slices: the same for each `"week"`, `"weekday"` and `"hour"`, as far as the periods' dates give them, and for
            each `"phase"`.
        difference_p_values: for each of those kinds, small if the effect differs. They allow for their number.
        trend: whether the effect fades or grows, and its `latest` level. `None` with fewer than 6 draws.
        metrics: if the panel has further ones, a result for the outcome and each, with the exact test of no effect.
    """

    def verdict_on(self, hypothesis: Hypothesis) -> Verdict:
        """The answer to another `hypothesis`, such as a margin or one side, by the same t or sequential interval."""
        validate.instance("hypothesis", hypothesis, Hypothesis, "Hypothesis(effect=..., alternative=...)")
        if self.method == "randomization" and not self.is_early:
            raise InputError(
                "This verdict comes from the exact test, which must replay each null. Call randomization_test with "
                "its effect and alternative."
            )
        return decide(self.series, hypothesis, len(self.design.arm_names) - 1).verdict

    def versus(self, arm: str | int, other: str | int) -> Versus:
        """`arm` less `other`, by their names, with an interval that holds for all pairs of arms together."""
        return versus(self, arm, other)

    def headline(self) -> str:
        return wording.headline(self)

    def table(self) -> list[dict[str, str]]:
        return wording.effect_rows(self)

    def more_tables(self) -> dict[str, list[dict[str, str]]]:
        titled = {
            "Each metric against its margin": decision_wording.standing_rows(self, wording.verdict_name(self)),
            "By phase": wording.phase_rows(self),
            "Its two parts": wording.part_rows(self),
            "By segment": wording.subgroup_rows(self, "segment"),
            "By stratum": wording.subgroup_rows(self, "stratum"),
            "All metrics": wording.metric_rows(self),
        }
        return {title: rows for title, rows in titled.items() if rows}

    def drawings(self) -> "Captioned":
        from srsb_jax.inference import plots

        return list(plots.of_analysis(self))

    def summary(self) -> str:
        texts = (pd.DataFrame(rows).to_string(index=False) for rows in (self.table(), *self.more_tables().values()))
        return "\n\n".join([*texts, self.headline()])
