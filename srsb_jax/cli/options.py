"""Options that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.design.balancing import Lags
from srsb_jax.design.forecast import Forecast
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError


def option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, **settings)


_reading = functools.partial(option, rich_help_panel="Reading the table")
_design = functools.partial(option, rich_help_panel="Design")
_deciding = functools.partial(option, rich_help_panel="The decision")

Json = Annotated[bool, option("Print only JSON on standard output.", "--json")]
Seed = Annotated[int, option("Seed of the random numbers.")]
Level = Annotated[float, option("Confidence level.")]
Carryover = Annotated[int, option("For how many periods after it a treatment still acts.")]
Decay = Annotated[float | None, option("The share of the effect that is still to come after each period, like 0.5.")]
Lasting = Annotated[
    int | None, option("For how many periods after it a treatment still acts; 0, or what --decay needs.")
]
Adjust = Annotated[bool, option("Subtract a prediction from the outcomes before the arms are compared.", "--adjust")]
Spillover = Annotated[bool, option("Estimate a full launch, in which --neighbours affect each other.", "--spillover")]
Replications = Annotated[int, option("Simulated experiments for each design.")]
Warmup = Annotated[int, option("Periods at the start of the file to set aside as history.")]
Weights = Annotated[str, option("How arms are averaged: means, or the paper's fixed weights: fixed.")]
VarianceKind = Annotated[str, option("How the error is estimated: cosine, or the paper's prediction or plugin.")]
Method = Annotated[str, option("wald for the t interval, or randomization for the exact test.")]
Draws = Annotated[int, option("How many times the exact test replays the design.")]
Learned = Annotated[bool, _design("Balance one score, fitted to the history from 7 lags or --lags.", "--learned-score")]
Metrics = Annotated[list[str] | None, option("A further outcome column to record; may be repeated.", "--metric")]
ExperimentPath = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment's file.")]
Table = Annotated[Path | None, typer.Argument(help="A table of outcomes; without it, a generated marketplace.")]


def flag_of(name: str) -> str:
    """That of an option in Python. One that is repeated names a single thing."""
    singular = name.removesuffix("s") if name in ("covariates", "metrics", "phases") else name
    return f"--{singular.replace('_', '-')}"


def shares_in(text: str) -> list[float]:
    try:
        return [float(part.replace("%", "e-2")) for part in text.split(",")]
    except ValueError:
        raise InputError(f"The shares {text!r} cannot be read. Write them like 0.8,0.2.") from None


def _as_text(shares: Sequence[float]) -> str:
    return ",".join(f"{share:.4g}" for share in shares)


def _phases_in(texts: list[str]) -> dict[int, list[float]]:
    phases = {}
    for text in texts:
        first, _, shares = text.partition(":")
        if not (first.strip().isdecimal() and shares) or int(first) in phases:
            raise InputError(
                f"--phase {text!r} cannot be read. For equal halves after 7 periods, write 7:0.5,0.5 once."
            )
        phases[int(first)] = shares_in(shares)
    return phases


class Group:
    """Options that a command receives as one object. Each field of a subclass is a flag."""

    def given(self) -> dict[str, Any]:
        """Those that are not left at their default of nothing."""
        return {
            name: value
            for name, value in vars(self).items()
            if value is not None and value is not False and value != []
        }

    def flags(self) -> list[str]:
        """The command line that gives these options again."""
        words = []
        for name, value in self.given().items():
            flag = flag_of(name)
            for item in value if isinstance(value, list) else [value]:
                words += [flag] if item is True else [flag, str(item)]
        return words


@dataclass
class Drawing(Group):
    seed: Seed = 0
    independent: Annotated[bool, option("Give each replication candidates of its own; slower.", "--independent")] = (
        False
    )


@dataclass
class Outputs(Group):
    plot: Annotated[Path | None, option("Write the plots here, as .png, .svg or .pdf.")] = None
    report: Annotated[Path | None, option("Write an HTML page here.")] = None
    as_json: Json = False


@dataclass
class Deciding(Group):
    guardrail: Annotated[
        list[str] | None, _deciding("A metric that must not be harmed, like late/orders:lower:3%; may be repeated.")
    ] = None
    better: Annotated[str | None, _deciding("Which way the outcome is better: higher (the default) or lower.")] = None
    margin: Annotated[
        str | None, _deciding("The harm to the outcome that can be accepted, like 1%; none by default.")
    ] = None

    def rule(self) -> DecisionRule:
        outcome = None
        if self.better is not None or self.margin is not None:
            outcome = Metric(better=self.better or "higher", margin=self.margin or 0)
        return DecisionRule.checked(outcome, [_guardrail(text) for text in self.guardrail or ()])


def _guardrail(text: str) -> Metric:
    """From COLUMN[/PER]:BETTER:MARGIN. A slash within a name has a backslash before it."""
    name, *question = (part.strip() for part in text.rsplit(":", 2))
    columns = [part.strip().replace(r"\/", "/") for part in re.split(r"(?<!\\)/", name)]
    if len(question) != 2 or question[0].lower() not in ("higher", "lower") or len(columns) > 2:
        raise InputError(
            f"--guardrail {text!r} cannot be read. Give the column, any column to divide by, which way is better and "
            "the harm that can be accepted, like refunds:lower:5% or orders/visits:higher:1%."
        )
    per = columns[1] if len(columns) == 2 else None
    return Metric(columns[0], per=per, better=question[0].lower(), margin=question[1])


@dataclass
class Reading(Group):
    unit: Annotated[list[str] | None, _reading("The column of units; repeat it for a city and its state.")] = None
    period: Annotated[str | None, _reading("The column of periods or timestamps; or several, like year,week.")] = None
    outcome: Annotated[str | None, _reading("The column of outcomes.")] = None
    covariates: Annotated[
        list[str] | None, _reading("A column known before each assignment; may be repeated.", "--covariate")
    ] = None
    denominator: Annotated[str | None, _reading("A column to divide by: the metric is total over total.")] = None
    strata: Annotated[str | None, _reading("A column of groups, each of which is split by itself.")] = None
    segments: Annotated[str | None, _reading("A column of groups, within each of which the effect is shown.")] = None
    neighbours: Annotated[Path | None, _reading("A table of pairs of units, or of units with coordinates.")] = None
    nearest: Annotated[int | None, _reading("With coordinates: link each unit to this many; 3 by default.")] = None
    cap: Annotated[str | None, _reading("The most that a row's outcome counts for: 500, or the history's 99%.")] = None
    exclude: Annotated[list[str] | None, _reading("A unit or period to leave out; may be repeated.")] = None
    since: Annotated[str | None, _reading("The first period to keep.")] = None
    until: Annotated[str | None, _reading("The last period to keep.")] = None
    exact_names: Annotated[bool, _reading("Take the names of units as they are written.", "--exact-names")] = False
    missing: Annotated[str | None, _reading("Gaps: error (the default), zero or drop-units.")] = None
    skip_absent_periods: Annotated[
        bool, _reading("Take the file's periods as consecutive.", "--skip-absent-periods")
    ] = False
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None
    date_order: Annotated[str | None, _reading("dmy, mdy or ymd.")] = None
    period_format: Annotated[
        str | None, _reading("What numbers as periods are: week, month, spreadsheet, unix or number.")
    ] = None
    encoding: Annotated[str | None, _reading("The text encoding, such as cp1252.")] = None
    delimiter: Annotated[str | None, _reading("What separates the columns, such as ';' or tab.")] = None
    sheet: Annotated[str | None, _reading("The workbook's sheet.")] = None
    period_length: Annotated[str | None, _reading("Group event rows into periods: 2h, 1D, 1W, 1M.")] = None
    period_start: Annotated[str | None, _reading("When a period begins: 04:00, or 2025-03-05 04:00.")] = None
    wall_clock: Annotated[
        bool, _reading("Periods within a day keep their local times when the clocks change.", "--wall-clock")
    ] = False
    week_start: Annotated[str | None, _reading("The day that weeks begin on; Monday by default.")] = None
    aggregate: Annotated[str | None, _reading("Of the events: sum (the default), mean or count.")] = None
    timezone: Annotated[str | None, _reading("The clock that periods follow, such as Europe/Paris.")] = None
    washover: Annotated[str | None, _reading("Drop the events at the start of each period: 15min.")] = None


@dataclass
class Balancing(Group):
    acceptance: Annotated[
        float | None, _design("The share of random splits that count as balanced; 0.01 by default.")
    ] = None
    threshold: Annotated[float | None, _design("The distance to get below, in place of --acceptance.")] = None
    max_draws: Annotated[int | None, _design("Try at most this many random splits, and then use the best.")] = None
    sampler: Annotated[
        str | None, _design("How a balanced split is searched for: rejection (the default) or swap.")
    ] = None
    distance: Annotated[str | None, _design("How imbalance is measured: mahalanobis (the default) or euclidean.")] = (
        None
    )
    first_period: Annotated[
        str | None, _design("rerandomize (the default) balances the first period too; complete does not.")
    ] = None
    lags: Annotated[str | None, _design("Lagged outcomes to balance, or all; 1 by default.")] = None
    treatment_lags: Annotated[int | None, _design("Lagged treatments to balance; 0 by default.")] = None
    covariate_lags: Annotated[int | None, _design("Periods of covariates to balance; 1 is the current one.")] = None
    delay: Annotated[int | None, _design("Periods by which outcomes arrive late.")] = None
    average: Annotated[bool, _design("Balance the mean of the lags, as one variable.", "--average")] = False
    season: Annotated[
        int | None, _design("The periods in a cycle. Without --forecast, the lags are blended along it.")
    ] = None
    forecast: Annotated[bool, _design("Balance a forecast that knows the daily and weekly pattern.", "--forecast")] = (
        False
    )
    hold: Annotated[int | None, _design("Keep each assignment for this many periods.")] = None
    crossovers: Annotated[
        str | None, _design("How often the arms trade places before the next draw: 1 is AB, 3 is ABAB; or all.")
    ] = None
    arms: Annotated[str | None, _design("How many arms, or their names with control first: 3, or old,low,high.")] = None
    shares: Annotated[str | None, _design("Each arm's share of the units, control first: 0.8,0.2.")] = None
    phases: Annotated[
        list[str] | None, _design("Later shares, after so many periods: 7:0.5,0.5. May be repeated.", "--phase")
    ] = None

    @classmethod
    def of(cls, design: Design) -> "Balancing":
        """The options that give a design of `plan`'s own choice again."""
        if isinstance(design.balance, Lags):
            lags = design.balance
        else:
            lags = design.lags
        balancing = cls()
        if isinstance(forecast := design.balance, Forecast):
            acceptance = design.acceptance if design.rerandomizes else None
            covariate_lags = None if forecast.covariates else 0
            balancing = cls(acceptance, covariate_lags=covariate_lags, season=forecast.season, forecast=True)
        elif design.rerandomizes:
            balancing = cls(
                design.acceptance,
                lags=str(lags.outcomes),
                covariate_lags=None if lags.covariates else 0,
                season=lags.season or None,
                average=lags.average and not lags.season,
            )
        if design.hold > 1:
            balancing.hold = design.hold
        if design.crossovers:
            balancing.crossovers = str(design.crossovers)
        if design.arms != 2:
            balancing.arms = str(design.arms) if isinstance(design.arms, int) else ",".join(design.arms)
        if design.shares:
            balancing.shares = _as_text(design.shares)
        balancing.phases = [f"{first}:{_as_text(shares)}" for first, shares in design.schedule[1:]]
        balancing.delay = (design.stated_forecast or lags).delay or None
        return balancing

    def base(self) -> dict[str, Any]:
        """The options that complete randomization has too."""
        options: dict[str, Any] = {}
        if self.hold is not None:
            options["hold"] = self.hold
        if self.crossovers is not None:
            options["crossovers"] = int(self.crossovers) if self.crossovers.isdecimal() else self.crossovers
        if self.arms is not None:
            options["arms"] = int(self.arms) if self.arms.strip().isdecimal() else self.arms.split(",")
        if self.shares is not None:
            options["shares"] = shares_in(self.shares)
        if self.phases:
            options["phases"] = _phases_in(self.phases)
        return options

    def beyond_base(self) -> list[str]:
        """The names of the other options that were given, and that the automatic choice would set itself."""
        return [name for name in self.given() if name not in (*self.base(), "delay")]

    def check_automatic(self, learned_score: bool = False) -> None:
        if own := self.beyond_base() + ["learned_score"] * learned_score:
            flag = own[0].replace("_", "-")
            raise InputError(f"auto chooses the design's options itself. Leave out --{flag}, or name the --designs.")

    def designs(self, names: str, learn_from: Panel | None = None, seed: int = 0, steps: int = 300) -> list[Design]:
        """With a panel to `learn_from`, the designs balance a score fitted to it."""
        options = self.given() | self.base()
        if options.pop("forecast", False):
            forecast = _forecast(options, learn_from is not None)
            return [Design.named(name.strip(), balance=forecast, **options) for name in names.split(",")]
        lags = options.pop("lags", "1" if learn_from is None else "7")
        window = Lags(
            outcomes=int(lags) if lags.isdecimal() else lags,
            treatments=options.pop("treatment_lags", 0),
            covariates=options.pop("covariate_lags", 1),
            delay=options.pop("delay", 0),
            average=options.pop("average", False),
            season=options.pop("season", 0),
        )
        balance: Lags | LearnedScore = window
        if learn_from is not None:
            from srsb_jax.design.learning import learn_score

            if window.treatments or window.average:
                raise InputError(
                    "A learned score weighs untreated periods by itself. Leave out --treatment-lags, --average "
                    "and --season."
                )
            balance = learn_score(
                learn_from,
                lags=cast(int, window.outcomes),
                covariates=int(window.covariates),
                delay=window.delay,
                seed=seed,
                steps=steps,
            )
        return [Design.named(name.strip(), balance=balance, **options) for name in names.split(",")]


def _forecast(options: dict[str, Any], is_learned: bool) -> Forecast:
    """Takes its own out of the `options`."""
    others = [name for name in ("lags", "treatment_lags", "average") if name in options] + [
        "learned_score"
    ] * is_learned
    if others:
        raise InputError(f"--forecast chooses and weighs its lags itself. Leave out --{others[0].replace('_', '-')}.")
    return Forecast(
        season=options.pop("season", None), covariates=options.pop("covariate_lags", 1), delay=options.pop("delay", 0)
    )


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a `Group` parameter as an option, and hand the command the filled group."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {each.name: each.annotation for each in parameters if is_dataclass(each.annotation)}
    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters if each.name not in groups]
    for group in groups.values():
        flat += [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type)
            for f in fields(group)
        ]

    @functools.wraps(command)
    def regrouped(**arguments: Any) -> None:
        for name, group in groups.items():
            arguments[name] = group(**{field.name: arguments.pop(field.name) for field in fields(group)})
        command(**arguments)

    regrouped.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    regrouped.__annotations__ = {each.name: each.annotation for each in flat}
    return regrouped
