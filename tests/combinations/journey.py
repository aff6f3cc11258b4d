"""One case from the simulation to the report, with every figure held against the NumPy reference."""

import html
import io
import json
import re
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.estimators.spillover_forecast import fit_forecast
from tests import reference
from tests.combinations import deciding, expected, options
from tests.combinations.mishaps import MISHAPS
from tests.helpers import invoke
from tests.parts.test_largest_difference import Largest
from tests.parts.test_running_sum import RunningSum

HISTORY, PERIODS, SPARE, REPLAYS = 7, 13, 2, 19
_REUSING = 1000  # the cases of lower seeds have the same few numbers of units, and so share compiled programs
LIFTS = np.array([0, 0.2, -0.1])


def weighted_total(outcomes, assignments):
    return (outcomes * (assignments + np.arange(outcomes.shape[1]))).sum()


class Run:
    """A generated marketplace, and the live experiment on it. Treatment changes both the sales and the visits."""

    def __init__(self, case, seed, folder):
        given, random = options.arguments(case), np.random.default_rng(seed)
        data, arms = given["data"], given["design"].get("arms", 2)
        count = int(random.integers(6, 10) if data.get("few") else 4 * random.integers(7, 14) + data["remainder"])
        if seed < _REUSING and not data.get("few"):
            count = 36 + data["remainder"]
        shares = {2: (2 / 3, 1 / 3), 3: (0.5, 0.25, 0.25)}[arms] if data.get("unequal") else None
        if shares and arms == 2 and seed % 2 and not data.get("few"):
            shares = (0.52, 0.48)  # 25 slots, which are cut in two levels as those of a small share are
        later = {2: (2 / 3, 1 / 3), 3: (0.5, 0.5, 0)}[arms]
        phases = {5: later, 10: (1 / arms,) * arms} if data.get("phased") else None
        can_join = "linked" not in data and given["design"].get("crossovers") != "all"
        self.has_newcomer = data["mishap"] == "joined" and can_join
        balance = srsb.Forecast(season=1, **given["lags"]) if "forecast" in data else srsb.Lags(**given["lags"])
        self.settings = {"acceptance": 0.1, "shares": shares, "phases": phases, "balance": balance} | given["design"]
        self.analysis, self.mishap, self.seed, self.folder = given["analysis"], MISHAPS[data["mishap"]], seed, folder
        self.question = expected.Question(
            arms,
            given["design"].get("hold", 1),
            ratio="ratio" in data,
            unequal=bool(shares),
            forecast="forecast" in data,
            scheme="scheme" in given["design"],
            crossovers=given["design"].get("crossovers", 0),
            **{name: value for name, value in self.analysis.items() if name in ("carryover", "adjust")},
        )
        self.reporting = count
        self.units = [f"geo-{unit:02}" for unit in range(count + self.has_newcomer)]
        self.labels = [str(day.date()) for day in pd.date_range("2025-01-06", periods=HISTORY + PERIODS + SPARE)]
        self.decides = "decision" in data
        self.columns = ["sales", "visits"] if self.question.ratio or self.decides else ["sales"]
        self.reading = {"denominator": "visits"} if self.question.ratio else {}

        strata = np.zeros(count, int)
        if data.get("strata"):
            strata = random.permutation(
                np.arange(count) % 2 if data.get("few") else np.resize([0, 0, 0, 1, 1, 2], count)
            )
        count = len(self.units)
        strata = np.resize(strata, count)
        self.stratified = bool(strata.any())
        self.segments = (np.arange(count) >= 0.4 * count).astype(int)
        shape = count, len(self.labels)
        visits = random.poisson(random.lognormal(5 + 0.5 * strata, 0.3)[:, None], shape).astype(float)
        sales = visits * random.lognormal(3 + 0.3 * strata, 0.1)[:, None] * random.lognormal(0, 0.05, shape)
        self.untreated = sales[:, HISTORY:].copy(), visits[:, HISTORY:].copy()
        self.applied = np.zeros((count, PERIODS + SPARE), int)
        flags = np.zeros((2, *self.applied.shape), bool)
        self.facts = expected.Facts(
            sales[:, HISTORY:],
            visits[:, HISTORY:],
            sales[:, :HISTORY],
            visits[:, :HISTORY],
            self.applied.copy(),
            strata,
            *flags,
            flags[0, 0].copy(),
            np.tile(np.array(shares or (1 / arms,) * arms)[:, None], PERIODS + SPARE),
            np.tile(np.arange(count)[:, None] < self.reporting, PERIODS + SPARE),
        )
        for first, own in (phases or {}).items():
            self.facts.shares[:, first + -first % self.question.span :] = np.array(own)[:, None]
        self.day, self.end = 0, PERIODS
        self.unit, self.mishap_day = int(random.integers(count)), int(random.integers(PERIODS - 4))
        self.statistic = weighted_total if data.get("statistic") else None
        self.method = "randomization" if "tested" in data else "wald"
        self.is_sampled = "sampled" in data
        self.own = {"scheme", "parts"} & set(data)
        self.links = np.c_[np.arange(count), np.roll(np.arange(count), 1)] if "linked" in data else None

    @property
    def label(self):
        return self.labels[HISTORY + self.day]

    @property
    def next_draw(self):
        return self.day + -self.day % self.question.span

    def table_so_far(self):
        facts, periods = self.facts, HISTORY + self.day
        index = pd.MultiIndex.from_product([self.units, self.labels[:periods]], names=["geo", "date"])
        columns = {
            "sales": np.hstack([facts.sales_history, facts.sales])[:, :periods],
            "visits": np.hstack([facts.visits_history, facts.visits])[:, :periods],
            "cohort": facts.strata.repeat(periods),
            "coast": self.segments.repeat(periods),
        }
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()

    def population(self):
        facts, lifts = self.facts, LIFTS[: self.question.arms]
        sales, visits = (values[:, :PERIODS, None] for values in self.untreated)
        ratio = {"denominators": visits * (1 + lifts / 2), "denominator_history": facts.visits_history}
        return srsb.Population.from_table(
            sales * (1 + lifts),
            history=facts.sales_history,
            strata=facts.strata if self.stratified else None,
            neighbours=self.links,
            **(ratio if self.question.ratio else {}),
        )

    def sampled_population(self):
        """The sales alone, with noise that is drawn for each replication."""
        sales = np.hstack([self.facts.sales_history, self.untreated[0][:, :PERIODS]])

        def step(state, assignment, period, data):
            return state, data[:, HISTORY + period] * (1 + jnp.asarray(LIFTS)[assignment.astype(int)])

        return srsb.Population.from_model(
            step,
            units=len(sales),
            periods=PERIODS,
            sample=lambda key: sales * jax.random.uniform(key, sales.shape, minval=0.9),
            history=lambda data: data[:, :HISTORY],
            carryover=0,
            arms=self.question.arms,
            strata=self.facts.strata if self.stratified else None,
        )

    def simulate(self, population=None, design=None):
        options = {"replications": 4, "seed": self.seed, "keep_paths": True, "statistic": self.statistic}
        options |= {"method": self.method, "draws": REPLAYS}
        return srsb.simulate(
            population or self.population(), design or srsb.Design(**self.settings), **options, **self.analysis
        )

    def start(self):
        reading = self.reading | ({"strata": "cohort"} if self.stratified else {})
        if self.links is not None:
            reading["neighbours"] = pd.DataFrame(np.array(self.units)[self.links], columns=["one", "other"])
        if self.decides:
            reading |= {"segments": "coast", "guardrails": [deciding.guardrail_of(self.question)]}
        history = self.table_so_far()[: HISTORY * self.reporting]
        if self.seed % 2:  # as an open export, with a remainder and a total
            others = history[:2].assign(geo=["(not set)", "Total: Account"])
            history = io.StringIO(pd.concat([others, history]).to_csv(sep="^", index=False))
            reading["delimiter"] = "^"
        self.experiment = srsb.Experiment.start(
            self.folder / "experiment.srsb",
            history,
            periods=PERIODS,
            design=srsb.Design(**self.settings),
            seed=self.seed,
            **self.analysis,
            **reading,
        )

    def apply(self, what_happens=np.copy):
        """Assign the day, and give its table of outcomes."""
        facts, day = self.facts, self.day
        assignment = self.experiment.assign(self.label, without_missing=self.mishap_day <= day)
        facts.arms[facts.enrolled[:, day], day] = assignment.treatment
        self.applied[:, day] = what_happens(facts.arms[:, day])
        facts.sales[:, day] *= 1 + LIFTS[self.applied[:, day]]
        facts.visits[:, day] *= 1 + LIFTS[self.applied[:, day]] / 2
        table = pd.DataFrame(
            {"geo": self.units, "date": self.label, "sales": facts.sales[:, day], "visits": facts.visits[:, day]}
        )
        return table[["geo", "date", *self.columns]][~facts.retired[:, day]][: self.reporting]

    def report(self, table, **options):
        self.experiment.observe(table, **options)
        self.day += 1

    def usual_day(self):
        self.report(self.apply())

    def play(self):
        while self.day < self.mishap_day:
            self.usual_day()
        self.mishap(self)
        while self.day < self.end:
            self.usual_day()
        # A period that nobody was told of has arms only in the record.
        unseen = self.facts.skipped & self.facts.silent.all(0)
        self.facts.arms[:, unseen] = self.experiment.panel().assignments[:, unseen[: self.end]]
        self.facts = self.facts.until(self.end)

    def hold_against(self, where, found, wanted, tolerance=1e-7):
        scale = abs(wanted["level"]) if np.isfinite(wanted["level"]) else 1
        for name, value in found.items():
            margin = tolerance * (1 if name == "percentage" else scale)
            assert value == pytest.approx(wanted[name], rel=tolerance, abs=margin, nan_ok=True), f"{where}: {name}"

    def check(self, where, result, facts):
        """An analysis: by arm, overall and by stratum."""
        assert len(result.arms) == self.question.arms - 1
        assert not [message for message in result.warnings if "not what the" in message and where != "read back"]
        assert not [message for message in result.warnings if re.search(r"\bnan\b", message)]
        for arm, own in enumerate(result.arms, 1):
            wanted = expected.analysis(facts, self.question, arm)
            found = {"estimate": own.estimate, "level": own.control_mean, "percentage": own.relative_effect}
            self.hold_against(f"{where}, arm {arm}", found, wanted)
            assert sorted(own.strata.keys()) == sorted(map(str, set(facts.strata.tolist()))) * self.stratified
            for stratum in own.strata:
                wanted = expected.analysis(facts, self.question, arm, int(stratum.name))
                found = {"estimate": stratum.estimate, "percentage": stratum.relative_effect}
                self.hold_against(f"{where}, arm {arm}, stratum {stratum.name}", found, wanted)

    def flags(self):
        """The design and the analysis on the command line."""
        design, lags = self.experiment.design, self.settings["balance"]
        flags = ["--design", self.settings.get("scheme", "blocked-srsb" if design.blocked else "srsb")]
        flags += ["--treatment", "treatment", "--draws", REPLAYS]
        named = {
            name: value
            for name, value in self.settings.items()
            if name not in ("blocked", "balance", "scheme", "phases") and value
        }
        named |= {name: value for name, value in vars(lags).items() if value != vars(type(lags)())[name]}
        flags += [f"--phase={first}:{','.join(map(str, shares))}" for first, shares in design.phases]
        flags += ["--forecast"] * self.question.forecast
        named |= self.analysis | self.reading | ({"strata": "stratum"} if self.stratified else {})
        for name, value in named.items():
            flags += [
                f"--{name.replace('_', '-')}",
                *([] if value is True else [",".join(map(str, np.atleast_1d(value)))]),
            ]
        return flags


def travel(case, seed, folder):
    """Returns "refused" or "ran". A fault is an `AssertionError`."""
    run = Run(case, seed, folder)
    try:
        run.start()
    except srsb.InputError as error:
        reason = options.refusal(case) or (options.may_be_too_few(case) and "needs at least|too few to give")
        assert reason and re.search(reason, str(error)), error
        assert not list(folder.iterdir())
        with pytest.raises(srsb.InputError, match=reason):
            run.simulate()
        return "refused"
    assert not options.refusal(case)

    _check_simulation(run, _own_design(run) if run.own else None)
    if run.is_sampled:
        _check_sampled(run)
    run.play()
    verification = run.experiment.verify()
    assert verification.ok, verification.summary()
    wald = run.experiment.analyze(draws=REPLAYS)
    exact = run.experiment.analyze(method="randomization", draws=REPLAYS)
    run.check("Wald", wald, run.facts)
    run.check("exact", exact, run.facts)
    assert all(round(each.p_value * (1 + REPLAYS), 9) in range(1, 2 + REPLAYS) for each in exact.arms)
    if run.decides:
        deciding.check(run, wald)
    _check_export(run, wald)
    if run.links is not None:
        _check_spillover(run, wald)

    srsb.write_report(exact, folder / "report.html")
    page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    assert exact.headline() in " ".join(re.findall(r'<p class="(?:decision|answer)[^>]*>(.*?)</p>', page))
    tables = exact.table(), *exact.more_tables().values()
    assert all(f">{row.get('estimate') or row['effect']}<" in page for table in tables for row in table)
    return "ran"


@dataclass(frozen=True)
class Dealt(srsb.Scheme):
    """The units are dealt to the arms in a random order."""

    arms: int

    independent_draws = True

    def assign(self, key, state, period, variables):
        return state, jax.random.permutation(key, (jnp.arange(len(variables)) + period) % self.arms)


def _own_design(run):
    """With parts of the user's own, which a live experiment cannot store."""
    design = srsb.Design(**run.settings)
    if "scheme" in run.own:
        return srsb.Design(
            scheme=Dealt(run.question.arms), balance=design.balance, arms=design.arms, **design.rhythm._asdict()
        )
    takes_a_criterion = design.halves and not run.stratified and design.sampler != "swap" and not design.scheme
    return replace(
        design,
        balance=design.balance if run.question.forecast else RunningSum(),
        distance=Largest() if takes_a_criterion else design.distance,
    )


def _check_simulation(run, design):
    run = copy(run)
    run.facts = replace(run.facts, enrolled=run.facts.enrolled | True)
    if design and design.has_users_scheme:
        run.facts.shares = np.ones_like(run.facts.shares)
    if design and design.scheme:
        run.question = replace(run.question, scheme=True)
    simulation, population = run.simulate(design=design), run.population()
    for path, arms in enumerate(simulation.assignments):
        sales, visits = (values[:, :PERIODS] for values in run.untreated)
        facts = replace(
            run.facts.until(PERIODS), arms=arms, sales=sales * (1 + LIFTS[arms]), visits=visits * (1 + LIFTS[arms] / 2)
        )
        assert simulation.outcomes[path] == pytest.approx(facts.sales)
        if run.statistic:
            assert simulation.statistics[path] == pytest.approx(weighted_total(facts.sales, arms), rel=1e-5)
        for arm, own in enumerate(simulation.arms, 1):
            wanted = expected.analysis(facts, run.question, arm)
            found = {"estimate": own.estimates[path]}
            run.hold_against(f"simulated, arm {arm}", found, wanted, tolerance=2e-5)
    if run.method == "randomization":
        assert all(own.power == np.mean(own.p_values <= 0.05 / len(simulation.arms)) for own in simulation.arms)
    analyze = partial(srsb.analyze, population.panel(arms), simulation.design, draws=REPLAYS, **run.analysis)
    if np.isnan(wanted["estimate"]):  # one toss of a few coins can put each stratum wholly in one arm
        with pytest.raises(srsb.InputError, match="nothing to compare"):
            analyze()
        return
    run.check("simulated", analyze(), facts)
    if run.decides and not design:
        deciding.check_cap(run, population.panel(arms), simulation.design, facts, draws=REPLAYS)


def _check_sampled(run):
    population = run.sampled_population()
    if run.question.forecast:
        with pytest.raises(srsb.InputError, match="each replication samples its own"):
            run.simulate(population)
        return
    simulation, own = run.simulate(population), population.replication(3, seed=run.seed)
    arms = simulation.assignments[3]
    untreated = own.observe(0 * arms)
    facts = replace(run.facts.until(PERIODS), arms=arms, sales=untreated * (1 + LIFTS[arms]), sales_history=own.history)
    facts.enrolled = facts.enrolled | True
    for arm, result in enumerate(simulation.arms, 1):
        wanted = expected.analysis(facts, replace(run.question, ratio=False), arm)
        run.hold_against(f"sampled, arm {arm}", {"estimate": result.estimates[3]}, wanted, tolerance=2e-5)
        assert result.truths[3] == pytest.approx(LIFTS[arm] * untreated.mean(), rel=0.02)


def _check_spillover(run, usual):
    """Live against the reference, and simulated against analyzed. The forecast's fitted weights are the package's."""
    try:
        result = run.experiment.analyze(spillover=True, draws=REPLAYS)
    except srsb.InputError as error:
        assert len(run.units) < 20 or not run.facts.shares.all() or (run.question.crossovers and run.question.stays), (
            error
        )
        assert any("Spillover could not be tested" in each for each in usual.warnings)
        return
    assert result.spillover_p_value == pytest.approx(usual.spillover_p_value, nan_ok=True)
    question = replace(run.question, spillover=True)
    series, age = run.experiment.panel().as_balanced().series, min((1 + question.lags) * question.span, run.end)
    fitted = fit_forecast(series[:, :HISTORY].T, age)
    predicted = reference.forecasts(series, HISTORY, len(fitted.daily), fitted.weights, age)
    for arm, own in enumerate(result.arms, 1):
        wanted = expected.under_spillover(run.facts, question, arm, run.links, predicted)
        run.hold_against(f"spillover, arm {arm}", {"estimate": own.estimate, "level": own.control_mean}, wanted, 1e-4)

    population, options = run.population(), run.analysis | {"spillover": True}
    simulation = srsb.simulate(population, run.experiment.design, replications=2, keep_paths=True, **options)
    analysis = srsb.analyze(population.panel(simulation.assignments[1]), simulation.design, draws=REPLAYS, **options)
    assert simulation.estimates[1] == pytest.approx(analysis.estimate, abs=1e-3 * abs(analysis.control_mean))


def _check_export(run, wald):
    file = run.folder / "export.csv"
    assert invoke("export", run.experiment.path, "--out", file).exit_code == 0
    stored = pd.read_csv(file).pivot(index="geo", columns="date", values="sales").to_numpy()[:, HISTORY:]
    absent = run.facts.silent | run.facts.retired
    assert stored == pytest.approx(np.where(absent, np.nan, run.facts.sales), nan_ok=True)

    strata = {"strata": "stratum"} if run.stratified else {}
    panel = srsb.read_panel(file, treatment="treatment", **run.reading, **strata)
    run.check("read back", srsb.analyze(panel, run.experiment.design, draws=REPLAYS, **run.analysis), run.facts)
    command = invoke("analyze", file, *run.flags(), "--json")
    assert command.exit_code == 0, command.stderr
    assert json.loads(command.stdout)["estimate"] == pytest.approx(wald.estimate)
