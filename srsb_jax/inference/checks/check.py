"""The shape of a check of an assumption."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from srsb_jax.inference.findings import Findings
from srsb_jax.inference.observed import Observed


class Evidence(NamedTuple):
    """What a check may look at.

    Attributes:
        arms: the findings for each arm after control. There are none for a randomization test by itself.
        exact_interval_wanted: whether the user asked for the interval that inverts the exact test.
    """

    observed: Observed
    arms: Sequence[Findings] = ()
    exact_interval_wanted: bool = False

    @property
    def has_wald_interval(self) -> bool:
        return bool(self.arms) and self.arms[0].interval_method == "wald"


class Caveat(NamedTuple):
    """What a check found.

    Attributes:
        warning: the cause and the remedy.
        headline: a sentence for the headline, if the finding changes how the verdict is to be read.
        may_be_biased: whether the estimate or its interval is in such doubt that nothing may be called ruled out.
    """

    warning: str | None = None
    headline: str | None = None
    may_be_biased: bool = False


Check = Callable[[Evidence], Caveat | None]
