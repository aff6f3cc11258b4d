"""The design, as plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.aliases import Json
from srsb_jax.design.arms import Arms, Phases, Shares, checked_arms, checked_phases, checked_shares
from srsb_jax.design.balancing import NOTHING, Balancing, Lags, Transform, Window
from srsb_jax.design.bernoulli import Bernoulli
from srsb_jax.design.criterion import Criterion
from srsb_jax.design.forecast import Forecast
from srsb_jax.design.pairs import Pairs
from srsb_jax.design.rhythm import Crossovers, Rhythm, checked_crossovers
from srsb_jax.design.scheme import Scheme
from srsb_jax.design.score import LearnedScore
from srsb_jax.errors import InputError
from srsb_jax.samplers.builtin import SAMPLERS
from srsb_jax.samplers.sampler import Sampler

NAMES = ("complete", "blocked-complete", "srsb", "blocked-srsb")
RIVALS: dict[str, Scheme] = {scheme.name: scheme for scheme in (Bernoulli(), Pairs())}
ALL_NAMES = (*NAMES, *RIVALS)
MOST_DRAWS = 10**9
_DEFAULT_ACCEPTANCE = 0.01
_PARTS = Sampler, Criterion, Scheme


@dataclass(frozen=True, kw_only=True)
class Design:
    """How each period's assignment is drawn (Algorithms 1 and 3 of the paper).

    Args:
        acceptance: the share of candidates to accept, in (0, 1]; 0.01 by default. 1 is complete randomization.
        threshold: the paper's c, in place of `acceptance`.
        blocked: split the previously treated units and the previous controls separately.
        sampler: `"rejection"`, uniform over the acceptable assignments, or `"swap"`, which is not uniform
            but reaches far lower thresholds; or a `Sampler` of your own.
        max_draws: after this many candidates the best is used. By default 20 / acceptance, and 20,000 for swap.
        balance: `Lags`, a `Forecast`, a `LearnedScore`, a `Balancing` of your own, a JAX function of the whole
            `Past`, or `None` for nothing.
        distance: `"mahalanobis"`, `"euclidean"`, a matrix A for the form theta' A theta in the variables' own units,
            or a `Criterion` of your own.
        first_period: `"rerandomize"` balances the first period too; `"complete"` draws it completely at random.
        hold: keep each assignment for this many periods.
        crossovers: how often two equal arms trade places before the next draw. 1 is AB, 3 is ABAB, and `"all"`
            alternates to the end. What persists in a unit's outcomes then cancels, but carryover does more harm.
        arms: how many, from 2 to 8; or their names, control first. Assignments number them from 0.
        shares: each arm's share of the units, control first; equal by default.
        phases: later shares, by the period from which they hold, counted from 0: `{7: (0.5, 0.5)}`. Each acts from the
            next draw on, and a share of 0 drops its arm.
        scheme: `"bernoulli"`, `"pairs"` or a `Scheme` of your own draws the arms. It is given the variables of
            `balance`, and goes with `hold`, `crossovers` and `arms`. By default the units are split into halves, or
            into equal slots for the arms.

    Example:
        >>> srsb.Design(acceptance=0.001, blocked=True, hold=2).name
        'blocked-srsb'
    """

    acceptance: float | None = None
    threshold: float | None = None
    blocked: bool = False
    sampler: str | Sampler = "rejection"
    max_draws: int | None = None
    balance: Balancing | Transform | None = field(default_factory=Lags)
    distance: str | ArrayLike | Criterion = "mahalanobis"
    first_period: str = "rerandomize"
    hold: int = 1
    arms: Arms = 2
    shares: Sequence[float] | None = None
    scheme: Scheme | None = None
    crossovers: Crossovers = 0
    phases: Phases = ()

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, Sampler):
            validate.one_of("sampler", self.sampler, SAMPLERS)
        validate.one_of("first_period", self.first_period, ("rerandomize", "complete"))
        self._set("blocked", bool(validate.one_of("value of blocked", self.blocked, (False, True))))
        if self.max_draws is not None:
            self._set("max_draws", validate.whole("max_draws", self.max_draws, 1, MOST_DRAWS))
        if self.balance is not None:
            _as_balancing(self.balance)
        self._set("distance", _checked_distance(self.distance))
        if self.criterion and self.sampler in ("swap", SAMPLERS["swap"]):
            raise InputError("The swap sampler works on sums of squares, not on a Criterion. Leave out sampler.")
        self._set("hold", validate.whole("hold", self.hold, 1, 10**5))
        self._set("crossovers", checked_crossovers(self.crossovers))
        self._set_arms()
        if self.crossovers and not self.halves:
            raise InputError(
                "In a crossover the arms trade places, so it needs two arms with equal shares. Leave out `crossovers`, "
                "or `arms`, `shares` and `phases`."
            )
        if self.threshold is None:
            self._set_acceptance()
        else:
            self._set_threshold()
        if self.scheme is not None:
            self._check_scheme()

    def _check_scheme(self) -> None:
        if isinstance(self.scheme, str):
            self._set("scheme", RIVALS[validate.one_of("scheme", self.scheme, RIVALS)])
        scheme = validate.instance("scheme", self.scheme, Scheme, "an instance of your subclass of srsb.Scheme")
        if not isinstance(scheme.name, str) or scheme.name in ("", *NAMES):
            raise InputError(f"The scheme is named {scheme.name!r}. Give it a name that no other design has.")
        if self.phases and self.has_users_scheme:
            raise InputError("A scheme of your own is told its period, and so makes its own phases. Leave them out.")
        usual = vars(Design())
        unread = [name for name, value in vars(self).items() if name not in options_of(scheme) and value != usual[name]]
        if unread and not scheme.rerandomizes:
            raise InputError(
                f"The scheme {scheme.name!r} draws the arms by itself, so {' and '.join(unread)} would do nothing. "
                "Leave that out, or make it a field of the scheme."
            )

    def _set_threshold(self) -> None:
        if self.acceptance is not None:
            raise InputError("Both acceptance and threshold are set. Give only one of them.")
        threshold = validate.number("threshold", self.threshold)
        if threshold <= 0:
            raise InputError(f"threshold is {threshold}. Give a positive number.")
        self._set("threshold", threshold)

    def _set_acceptance(self) -> None:
        rate = _DEFAULT_ACCEPTANCE
        if self.acceptance is not None:
            rate = validate.number("acceptance", self.acceptance)
        if not 0 < rate <= 1:
            raise InputError(f"acceptance is {rate}. Give a share in (0, 1], such as 0.01.")
        if self.max_draws is None and self.search.draw_limit(rate) > MOST_DRAWS:
            raise InputError(
                f'{self.search.name.capitalize()} cannot reach an acceptance of {rate:g}. Use sampler="swap", or set '
                "max_draws."
            )
        self._set("acceptance", rate)

    def _set_arms(self) -> None:
        self._set("arms", checked_arms(self.arms))
        if self.shares is not None:
            shares = checked_shares(self.shares)
            self._set("arms", len(shares) if self.arms == 2 else self.arms)
            if len(shares) != len(self.arm_names):
                raise InputError(f"There are {len(self.arm_names)} arms and {len(shares)} shares. Give one for each.")
            self._set("shares", shares if len(set(shares)) > 1 else None)
        self._set("phases", checked_phases(self.phases or (), self.arm_shares))
        if not self.halves:
            self.check_base("several arms or unequal shares")

    def check_base(self, base: str) -> None:
        """Refuse the options that do not go with this `base` design."""
        if self.search.needs_halves or self.distance != "mahalanobis":
            raise InputError(
                f"The swap sampler and other distances than Mahalanobis work on plain halves, not with {base}. Leave "
                "sampler and distance at their defaults."
            )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @classmethod
    def named(cls, name: str, **options: Any) -> "Design":
        """One of the paper's four designs, or of their two rivals.

        Args:
            name: `"complete"`, `"blocked-complete"`, `"srsb"` or `"blocked-srsb"`; `"bernoulli"` or `"pairs"`.
            options: as in `Design`. Complete randomization keeps only the hold, the crossovers, the arms, their shares,
                and a `Forecast`, which regression adjustment subtracts. The rivals also keep `balance`.
        """
        validate.one_of("design", name, ALL_NAMES)
        if options.get("scheme") is not None:
            raise InputError("A scheme takes the place of a named design. Use Design(scheme=...).")
        design = cls(blocked=name.startswith("blocked"), **options)
        if scheme := RIVALS.get(name):
            kept = {option: getattr(design, option) for option in options_of(scheme)}
            return replace(cls(**kept), scheme=scheme)
        if name.endswith("srsb"):
            return design
        complete = replace(design.unbalanced(design.blocked), crossovers=design.crossovers)
        return replace(complete, balance=design.balance) if design.stated_forecast else complete

    def unbalanced(self, blocked: bool = False) -> "Design":
        """Complete randomization of the same arms, held as long but without crossovers, and `blocked` if asked."""
        return Design(blocked=blocked, acceptance=1.0, balance=None, hold=self.hold, **self.allocation)

    @property
    def allocation(self) -> Json:
        """The options that say which arms there are, and how large."""
        return {"arms": self.arms, "shares": self.shares, "phases": self.phases}

    @property
    def schedule(self) -> tuple[tuple[int, Shares], ...]:
        """Each phase's first draw, and its shares. Without `phases` there is one."""
        draws = {self.rhythm.next_draw(period): tuple(shares) for period, shares in dict(self.phases).items()}
        return (0, self.arm_shares), *draws.items()

    @property
    def search(self) -> Sampler:
        """`sampler` as an object."""
        return SAMPLERS[self.sampler] if isinstance(self.sampler, str) else self.sampler

    @property
    def criterion(self) -> Criterion | None:
        """`distance`, if it is one of the user's."""
        return self.distance if isinstance(self.distance, Criterion) else None

    @property
    def rhythm(self) -> Rhythm:
        return Rhythm(self.hold, self.crossovers)

    @property
    def arm_names(self) -> tuple[str, ...]:
        return tuple(map(str, range(self.arms) if isinstance(self.arms, int) else self.arms))

    @property
    def arm_shares(self) -> Shares:
        """Those of the first phase."""
        return tuple(self.shares or [1 / len(self.arm_names)] * len(self.arm_names))

    @property
    def halves(self) -> bool:
        """Whether there are two equal arms throughout."""
        return self.arm_shares == (0.5, 0.5) and not self.phases

    @property
    def rerandomizes(self) -> bool:
        return not self.has_own_rule and self.balance not in (None, NOTHING) and self.acceptance != 1

    @property
    def has_own_rule(self) -> bool:
        """Whether a scheme draws the arms without regard to the acceptance."""
        return self.scheme is not None and not self.scheme.rerandomizes

    @property
    def has_users_scheme(self) -> bool:
        return self.scheme is not None and self.scheme not in RIVALS.values()

    @property
    def independent_draws(self) -> bool:
        return self.scheme is None or self.scheme.independent_draws

    @property
    def has_t_interval(self) -> bool:
        """It rests on several independent draws."""
        return self.independent_draws and self.crossovers != "all"

    @property
    def has_unequal_chances(self) -> bool:
        return self.scheme is not None and self.scheme.states_chances

    @property
    def favours_no_unit(self) -> bool:
        """Whether all units have the same chances in every draw, whatever came before. Most checks rest on that."""
        return self.independent_draws and not self.has_unequal_chances

    @property
    def name(self) -> str:
        """One of `NAMES`, or its scheme's."""
        name = "srsb" if self.rerandomizes else "complete"
        if self.scheme is not None:
            name = self.scheme.name
        return f"blocked-{name}" if self.blocked else name

    @property
    def label(self) -> str:
        """What results call it: its `name`, with that of a user's sampler in place of "srsb", and any crossovers."""
        name = self.name
        if not isinstance(self.sampler, str) and self.sampler not in SAMPLERS.values():
            name = name.replace("srsb", self.search.name)
        return f"{name}, {self.rhythm.pattern}" if self.crossovers else name

    @property
    def balancing(self) -> Balancing:
        """`balance` as an object, or nothing if the draws do not look at it."""
        is_looked_at = self.rerandomizes or (
            self.scheme is not None and self.has_own_rule and self.scheme.reads_variables
        )
        if not is_looked_at or self.balance is None:
            return NOTHING
        balancing = _as_balancing(self.balance)
        return balancing.for_crossovers(self.rhythm) if self.crossovers else balancing

    @property
    def lags(self) -> Lags:
        """The part of the past that it sees."""
        return self.balancing.reads

    @property
    def stated_forecast(self) -> Forecast | None:
        """The one that regression adjustment subtracts."""
        return self.balance if isinstance(self.balance, Forecast) else None

    @property
    def forecast(self) -> Forecast | None:
        """The one that it balances on."""
        return None if self.balancing is NOTHING else self.stated_forecast

    def window(self, periods: int, history: int) -> Window:
        """What it sees in an experiment of this many `periods`, after this many of `history`."""
        return self.lags.window(periods, history)._replace(forecasts=2 if self.crossovers else 1)

    @property
    def least_units(self) -> int:
        """The smallest arm needs one; in a blocked design, within the smallest block."""
        least = math.ceil(1 / min(share for _, shares in self.schedule for share in shares if share) - 1e-9)
        return least**2 if self.blocked and not self.phases else least  # a phase with too few is not blocked

    def within(self, units: int) -> "Design":
        """Without blocks, if so many `units` are too few for them."""
        return self if units >= self.least_units else replace(self, blocked=False)

    def check_units(self, units: int) -> None:
        """Refuse too few `units`."""
        least = self.least_units
        if units < least:
            other = ", or give the smallest arm a larger share" if self.shares or self.phases else ""
            other += ", or use an unblocked design" if self.blocked else ""
            raise InputError(f"The {self.name} design needs at least {least} units, not {units}. Add units{other}.")

    def to_dict(self) -> Json:
        """Plain values. Of a user's function or part only the name is kept, so `from_dict` refuses it."""
        balance = None if self.balance is None else _as_balancing(self.balance).stored()
        # Checkpoints hold a hash of this, so options that are newer than the format appear only when they are used.
        unused = {"hold": 1, "arms": 2, "shares": None, "scheme": None, "crossovers": 0, "phases": ()}
        options = {name: value for name, value in vars(self).items() if (name, value) not in unused.items()}
        if self.scheme is not None and not self.has_users_scheme:
            options["scheme"] = self.scheme.name
        options |= {name: {"object": repr(part)} for name, part in options.items() if isinstance(part, _PARTS)}
        return {"name": self.name, **options, "balance": balance}

    @classmethod
    def from_dict(cls, stored: Json) -> "Design":
        """From what `to_dict` has `stored`."""
        options = {key: value for key, value in stored.items() if key != "name"}
        for name, value in options.items():
            if isinstance(value, dict) and "object" in value:
                raise InputError(f"A {name} of your own cannot be stored as data. Use the package's own.")
        if (balance := options["balance"]) is not None:
            if "function" in balance:
                raise InputError("A Python function cannot be stored as data. Balance on Lags or on a learned score.")
            if "score" in balance:
                options["balance"] = LearnedScore.from_dict(balance["score"])
            elif "forecast" in balance:
                options["balance"] = Forecast(**balance["forecast"])
            else:
                options["balance"] = Lags(**balance)
        return cls(**options)


def options_of(scheme: Scheme) -> tuple[str, ...]:
    """The options of a `Design` that go with a scheme which draws by itself. The others are for rerandomization."""
    return "scheme", "balance", "hold", "crossovers", "arms", *["shares", "phases"] * scheme.takes_shares


def checked_design(design: Design | Scheme | str) -> Design:
    """A `Design`, its scheme, or the name of one."""
    if isinstance(design, Scheme):
        return Design(scheme=design)
    if isinstance(design, str):
        return Design.named(design)
    return validate.instance("design", design, Design, 'Design(...) or Design.named("srsb")')


def _as_balancing(balance: Balancing | Transform) -> Balancing:
    if isinstance(balance, Balancing):
        return balance
    if not callable(balance) or isinstance(balance, type):
        raise InputError(
            f"balance is {balance!r}. Give Lags(...), Forecast(), an instance of a Balancing, a JAX function of the "
            "past, or None."
        )
    return Lags(outcomes="all", treatments="all", covariates="all", transform=balance)


def _checked_distance(distance: str | ArrayLike | Criterion) -> str | tuple[tuple[float, ...], ...] | Criterion:
    if isinstance(distance, Criterion):
        return distance
    if callable(distance):
        raise InputError(f"distance is {distance!r}. Give an instance of your subclass of srsb.Criterion.")
    if isinstance(distance, str):
        return validate.one_of("distance", distance, ("mahalanobis", "euclidean"))
    form = validate.array("distance", distance, ("d", "d"))
    if form.shape[0] != form.shape[1] or not form.any() or np.abs(form - form.T).max() > 1e-9 * np.abs(form).max():
        raise InputError("The distance matrix is zero or not symmetric. Give a symmetric d by d matrix.")
    values = np.linalg.eigvalsh(form)
    if values[0] < -1e-9 * values[-1]:
        raise InputError("The distance matrix has a negative eigenvalue. Give a positive semi-definite matrix.")
    return tuple(map(tuple, form.tolist()))
