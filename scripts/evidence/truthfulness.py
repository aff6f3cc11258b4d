"""Every number that an analysis shows, against its truth; and how often each check speaks. See docs/evidence.md.

All outcomes are simulated: 60 units over 28 periods, after 14 of history. The truths are worked out here from the
potential outcomes, and not by the package.
"""

import argparse
import multiprocessing
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import srsb_jax as srsb

UNITS, HISTORY, PERIODS = 60, 14, 28
LIFTS = np.array([0, 0.1, -0.05])
OUTCOMES = ("skewed", "sparse", "seasonal", "trending")
STRATA = np.where(np.arange(UNITS) < 6, "few", "many")


class Combination(NamedTuple):
    design: dict[str, Any]
    carryover: int = 0
    adjust: bool = False
    strata: bool = False
    ratio: bool = False
    horizon: int | None = None


COMBINATIONS = {
    "plain": Combination({}),
    "blocked, carryover 1, adjusted": Combination({"blocked": True}, carryover=1, adjust=True),
    "carryover 1, strata": Combination({}, carryover=1, strata=True),
    "three arms, strata, adjusted": Combination({"arms": 3}, adjust=True, strata=True),
    "unequal shares, ratio": Combination({"shares": (0.75, 0.25)}, ratio=True),
    "hold 3, carryover 1": Combination({"hold": 3}, carryover=1),
    "complete, carryover 2, adjusted": Combination({"acceptance": 1}, carryover=2, adjust=True),
    "early look, ratio, strata": Combination({}, strata=True, ratio=True, horizon=40),
}


class Shown(NamedTuple):
    """One number of one experiment. `covers` is `None` for one without an interval."""

    name: str
    error: float
    covers: bool | None


def untreated(kind: str, random: np.random.Generator) -> np.ndarray:
    """`(units, history + periods)`."""
    shape = UNITS, HISTORY + PERIODS
    time = np.arange(shape[1])
    size = random.lognormal(0, 0.4, (UNITS, 1)) * np.where(STRATA == "few", 3, 1)[:, None]
    noise = random.lognormal(0, 0.1, shape)
    if kind == "skewed":
        return size * random.lognormal(0, 0.5, shape) + 100 * (random.random(shape) < 0.003)
    if kind == "sparse":
        return random.poisson(0.12 * size, shape).astype(float)
    if kind == "seasonal":
        return size * noise * (1 + random.uniform(0.3, 0.8, (UNITS, 1)) * np.sin(2 * np.pi * time / 7))
    return size * noise * np.exp(random.normal(0.03, 0.01, (UNITS, 1)) * time)


def period_weights(combination: Combination) -> np.ndarray:
    """How much each period counts in the estimand. They add up to the number of periods that are measured."""
    hold = combination.design.get("hold", 1)
    time = np.arange(PERIODS)
    if hold > 1:
        return (time % hold >= combination.carryover).astype(float)
    if combination.carryover == 1:
        return (time > 0).astype(float)
    lags = 1 + combination.carryover
    return np.convolve(np.ones(PERIODS - combination.carryover), np.ones(lags) / lags)


def numbers_of(result: Any, combination: Combination, sales: np.ndarray, spend: np.ndarray) -> Iterator[Shown]:
    """Under a ratio, treatment raises the spend by half of what it raises the sales."""
    weights = period_weights(combination)

    def shown(name: str, value: float, interval: tuple[float, float] | None, truth: float) -> Shown:
        return Shown(name, value - truth, interval and bool(interval[0] <= truth <= interval[1]))

    def truths(lift: float, units: Any = slice(None)) -> tuple[float, float]:
        """The effect, and the level without treatment."""
        level, spent = (np.average(each[units].mean(0), weights=weights) for each in (sales, spend))
        if combination.ratio:
            return level / spent * ((1 + lift) / (1 + lift / 2) - 1), level / spent
        return lift * level, level

    jointly = []
    for lift, arm in zip(LIFTS[1:], result.arms, strict=False):
        effect, level = truths(lift)
        yield shown("estimate", arm.estimate, arm.sequential_interval if arm.is_early else arm.interval, effect)
        yield shown("relative effect", arm.relative_effect, arm.verdict.relative_interval, effect / level)
        yield shown("control mean", arm.control_mean, None, level)
        yield shown("treated mean", arm.treated_mean, None, level + effect)
        jointly.append(shown("interval for all arms", arm.estimate, arm.simultaneous_interval, effect))
        if combination.ratio:
            yield shown("return on spend", arm.incremental_return, arm.incremental_return_interval, 2 * level)
        else:
            yield shown("total of a launch", arm.total_effect, arm.total_interval, effect * UNITS * weights.sum())
            at_once = lift / (1 + combination.carryover) * sales[:, :: result.design.hold].mean()
            bars = tuple(arm.lag_estimates[0] + side * arm.lag_half_widths[0] for side in (-1, 1))
            yield shown("effect by lag", arm.lag_estimates[0], bars, at_once)
        for stratum in arm.strata:
            effect, level = truths(lift, stratum.name == STRATA)
            yield shown(f"effect in a stratum/{stratum.name}", stratum.estimate, stratum.interval, effect)
            relative = stratum.relative_effect, stratum.relative_interval, effect / level
            yield shown(f"relative effect in a stratum/{stratum.name}", *relative)
    if len(jointly) > 1:
        yield jointly[0]._replace(covers=all(each.covers for each in jointly))


def run_combination(name: str, experiments: int) -> dict[str, tuple[list[Shown], float, float]]:
    """By the kind of outcome: the numbers shown without a doubt, the share with one, and the share with any caveat."""
    warnings.simplefilter("ignore")
    combination = COMBINATIONS[name]
    design = srsb.Design(**{"acceptance": 0.1} | combination.design)
    analysis = {"carryover": combination.carryover, "adjust": combination.adjust, "horizon": combination.horizon}
    lifts = LIFTS[: len(design.arm_names)]
    found = {}
    for seed, kind in enumerate(OUTCOMES):
        random = np.random.default_rng(seed)
        series = untreated(kind, random)
        spending = series.mean(1, keepdims=True) * random.lognormal(-1, 0.1, series.shape) + 0.01
        sales, spend = series[:, HISTORY:], spending[:, HISTORY:]
        strata = STRATA if combination.strata else None
        if combination.ratio:
            ratio = {"denominators": spend[..., None] * (1 + lifts / 2), "denominator_history": spending[:, :HISTORY]}
            table = sales[..., None] * (1 + lifts)
            population = srsb.Population.from_table(table, history=series[:, :HISTORY], strata=strata, **ratio)
        else:
            panel = srsb.Panel(series, strata=strata).window(HISTORY)
            effects = [f"{100 * lift}%" for lift in lifts[1:]]
            population = srsb.Population.from_panel(panel, effect=effects, carryover=combination.carryover)
        paths = srsb.simulate(population, design, replications=experiments, keep_paths=True)
        results = [srsb.analyze(population.panel(each), design, draws=39, **analysis) for each in paths.assignments]
        trusted = [result for result in results if not result.may_be_biased]
        numbers = [each for result in trusted for each in numbers_of(result, combination, sales, spend)]
        caveats = np.mean([len(result.caveats) > result.is_early for result in results])
        found[kind] = numbers, 1 - len(trusted) / experiments, float(caveats)
    return found


def numbers(experiments: int) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers fill the cores already
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        by_combination = list(pool.map(run_combination, COMBINATIONS, [experiments] * len(COMBINATIONS)))
    cells = defaultdict(list)
    sound = []
    for name, found in zip(COMBINATIONS, by_combination, strict=True):
        for kind, (shown, doubted, caveats) in found.items():
            if doubted > 0.5:
                print(f"A caveat stands on {doubted:.0%} of: {name}; {kind}")
                continue
            sound.append((caveats, f"{name}; {kind}"))
            for number in dict.fromkeys(each.name for each in shown):
                own = [each for each in shown if each.name == number and np.isfinite(each.error)]
                if own:
                    cells[number.split("/")[0]].append(_cell(own, f"{name}; {kind}"))
    print(
        "| number | cases | largest bias / deviation | mean coverage | lowest coverage | where |\n" + "|---" * 6 + "|"
    )
    for number, rows in cells.items():
        coverage, _, where = min(rows)
        covered = f"{np.mean([row[0] for row in rows]):.3f} | {coverage:.3f} | {where}"
        if np.isnan(coverage):
            covered = "no interval | |"
        print(f"| {number} | {len(rows)} | {max(row[1] for row in rows):.2f} | {covered} |")
    print(f"Any caveat: {np.mean([rate for rate, _ in sound]):.1%} on average; most: {sorted(sound)[-3:]}")


def _cell(shown: list[Shown], where: str) -> tuple[float, float, str]:
    errors = np.array([each.error for each in shown])
    coverage = np.nan if shown[0].covers is None else np.mean([each.covers for each in shown])
    return float(coverage), float(abs(errors.mean()) / errors.std()), where


def examples(random: np.random.Generator) -> dict[str, tuple[str, Callable[[], Any]]]:
    """For each broken assumption: words of its caveat, and an analysis of one experiment that breaks it."""
    sales = random.lognormal(6, 0.2, (UNITS, 1)) * random.lognormal(0, 0.03, (UNITS, 1 + PERIODS))
    base = srsb.Panel(sales).window(1)

    def drawn(treated: int = UNITS // 2, draws: int = PERIODS) -> np.ndarray:
        return random.permuted(np.tile(np.arange(UNITS)[:, None] < treated, draws), axis=0)

    def lagged(lifts: dict[int, float]) -> Any:
        arms = drawn()
        lift = sum(size * np.pad(arms, ((0, 0), (lag, 0)))[:, :PERIODS] for lag, size in lifts.items())
        return srsb.analyze(replace(base, outcomes=base.outcomes * (1 + lift), assignments=arms), "complete")

    def silence() -> Any:
        arms = drawn()
        return srsb.analyze(
            replace(base, assignments=arms, silent=arms & (random.random(arms.shape) < 0.03)), "complete"
        )

    def covariate() -> Any:
        arms = drawn()
        spend = base.outcomes / 10 * random.lognormal(0.05 * arms, 0.05)
        panel = replace(base, outcomes=base.outcomes + 3 * spend, assignments=arms, covariates=spend[..., None])
        return srsb.analyze(panel, "complete", adjust=True)

    def meals() -> Any:
        hours = np.arange(168)
        outcomes = sales[:, :1] * random.lognormal(0, 0.1, (UNITS, 168)) * (1 + np.isin(hours % 24, (12, 13, 18, 19)))
        panel = srsb.Panel(outcomes, drawn(draws=28).repeat(6, axis=1))
        return srsb.analyze(panel, srsb.Design.named("complete", hold=6), carryover=3)

    def huge_orders() -> Any:
        outcomes = np.array(base.outcomes)
        outcomes.flat[random.choice(outcomes.size, 6)] += 20_000
        design = srsb.Design.named("complete", shares=(0.9, 0.1))
        return srsb.analyze(replace(base, outcomes=outcomes, assignments=drawn(6)), design, draws=39)

    return {
        "2% arrives three periods late": ("outlast", lambda: lagged({3: 0.02})),
        "2% is pulled from the same day of next week": ("outlast", lambda: lagged({0: 0.02, 7: -0.02})),
        "5% is pulled evenly from the next 7 days": (
            "outlast",
            lambda: lagged({0: 0.05} | dict.fromkeys(range(1, 8), -0.05 / 7)),
        ),
        "Treated units are silent 3% of the time": ("silent", silence),
        "Treatment raises a covariate by 5%": ("covariate", covariate),
        "A hold of 6 hours never measures the meal times": ("keeps step", meals),
        "Six huge orders, under shares of 0.9 and 0.1": ("skewed", huge_orders),
    }


def checks(experiments: int) -> None:
    print("| what is wrong | the headline says so |\n|---|---|")
    for name, (words, analyzed) in examples(np.random.default_rng(0)).items():
        print(f"| {name} | {np.mean([words in analyzed().headline() for _ in range(experiments)]):.1%} |", flush=True)


def main() -> None:
    parts = {"numbers": numbers, "checks": checks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--experiments", type=int, default=500, help="for each case")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    for part in arguments.parts or parts:
        parts[part](arguments.experiments)


if __name__ == "__main__":
    main()
