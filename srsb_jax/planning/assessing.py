"""The figures of a plan's designs, at any duration. Nothing is replayed twice."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from srsb_jax.data.panel import Panel
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.planning.choosing import Choice
from srsb_jax.planning.durations import Clock
from srsb_jax.planning.power import Case, Goal, Replays
from srsb_jax.planning.results import Row
from srsb_jax.planning.windows import repeated_window, usable, windows
from srsb_jax.simulation.compare import RIVAL, rival_estimation
from srsb_jax.simulation.shared_programs import SharedProgram

if TYPE_CHECKING:
    from tqdm import tqdm

_REPLAYS = 4  # of each design and duration, as a rule
_LEAST_ROOM = 256  # periods


class Stretches(NamedTuple):
    """The usable windows of one length, where they come from, and notes on the others."""

    windows: list[Panel]
    source: str
    notes: list[str]


class Assessor:
    """Replays the `choice` of designs, and its rival, on a history.

    Args:
        longest: the longest duration, if it is known beforehand.
        bar: it counts the replays.
    """

    def __init__(self, panel: Panel, choice: Choice, goal: Goal, warmup: int, longest: int | None, bar: "tqdm") -> None:
        self.panel = panel
        self.choice = choice
        self.goal = goal._replace(margin=choice.margin)
        self.clock = Clock.of(panel)
        self._warmup = warmup
        self._longest = longest
        self._bar = bar
        self._stretches: dict[int, Stretches] = {}
        self._cases: dict[tuple[str, int], Case] = {}

    @property
    def has_open_length(self) -> bool:
        return self._longest is None

    def row(self, name: str, periods: int) -> Row:
        case = self.case(name, periods)
        figures = case.assess() | case.of_decision()
        return {"design": name, "periods": periods, "source": self.stretches(periods).source, **figures}

    def at_effect(self, name: str, periods: int) -> Replays:
        return self.case(name, periods).replay(self.goal.effect)

    def case(self, name: str, periods: int) -> Case:
        """Of a design, or of the `RIVAL`."""
        if (name, periods) not in self._cases:
            goal = self.goal
            designs = self.choice.designs
            if name not in designs:
                assert name == RIVAL
                goal = goal._replace(estimation=rival_estimation(goal.estimation))
                designs = {RIVAL: self.choice.rival}
            shared = self._shared(list(designs.values()), periods)
            case = Case(self.stretches(periods).windows, designs[name], goal, shared, self._count_replay)
            self._cases[name, periods] = replace(case, guarded=self._guarded(periods))
        return self._cases[name, periods]

    def stretches(self, periods: int) -> Stretches:
        if periods not in self._stretches:
            candidates, source = self._windows(periods)
            kept, notes = usable(candidates, self.goal.relative)
            self._stretches[periods] = Stretches(kept, source, notes)
        return self._stretches[periods]

    def _guarded(self, periods: int) -> list[Panel]:
        """A factor model has the outcome alone, so the guardrails then go round the history's later half."""
        windows, source, _ = self.stretches(periods)
        if source != "factor model" or not self.goal.rule.guardrails:
            return windows
        available = len(self.panel.periods)
        length = self._repeatable(available // 2) or available - available // 2
        return [repeated_window(self.panel, periods, length)]

    def _count_replay(self) -> None:
        """The total is only an estimate, so the bar stays short of its end."""
        bar = self._bar
        if not bar.disable:
            bar.total = max(bar.total, bar.n + 2)
        bar.update()

    def _shared(self, designs: list[Design], periods: int) -> SharedProgram | None:
        """One program serves every duration that it has room for."""
        room = self._longest or max(_LEAST_ROOM, 1 << (periods - 1).bit_length())
        work = _REPLAYS * len(self.panel.units) * periods * len(designs) * self.goal.replications.number
        shared = SharedProgram.of(designs, room, work)
        return shared and shared._replace(keeps_digits=False)

    def _windows(self, periods: int) -> tuple[list[Panel], str]:
        """Each with as much history as there is room for. What is fitted is never replayed on its own periods."""
        designs = self.choice.designs.values()
        available = len(self.panel.periods)
        first = self.choice.judged_from
        if any(design.forecast for design in designs):
            first = max(self._warmup, available // 2)
            if first + periods > available and (length := self._repeatable(first)):
                return [repeated_window(self.panel, periods, length)], "repeated history"
        has_fitted_score = any(isinstance(design.balance, LearnedScore) for design in designs)
        spare = available - periods
        if spare >= 1 and not has_fitted_score:
            first = min(first, spare)
        return windows(self.panel, periods, max(self._warmup, first))

    def _repeatable(self, first: int) -> int:
        """How many periods from `first` on may be repeated: whole cycles, and more than any design looks back."""
        available = len(self.panel.periods)
        if first >= available:
            return 0
        reach = max(design.window(available, first).outcomes for design in self.choice.designs.values())
        season = self.clock.season
        for cycle in (self.clock.week or 7 * season, season):
            length = (available - first) // cycle * cycle
            if length > reach:
                return length
        return 0
