"""How often decisions, caveats and the intervals of parts go wrong, on a simulated marketplace with known effects."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import srsb_jax as srsb
from srsb_jax.inference.results import Analysis

GEOS, HISTORY, DAYS = 61, 28, 28
MARKET = srsb.populations.marketplace(GEOS, HISTORY + DAYS).window(HISTORY)
SEGMENTS = np.array(["north", "south", "west"]).repeat([13, 21, 27])
REFUNDS = srsb.Metric("refunds", per="orders", better="lower", margin="5%")
SRSB = srsb.Design(balance=srsb.Forecast())


def with_orders(panel: srsb.Panel, seed: int, harm: np.ndarray | float = 0.0) -> srsb.Panel:
    """A tenth of the orders is refunded, and more by the share `harm`."""
    random = np.random.default_rng(seed)
    orders = random.poisson(panel.series / 5)
    return replace(panel, metrics={"orders": orders, "refunds": random.binomial(orders, 0.1 * (1 + harm))})


def experiments(added: np.ndarray, design: srsb.Design, runs: int, lasting: bool = False) -> Iterator[srsb.Panel]:
    """`added[unit, day, arm]` is the effect. If it is `lasting`, half of it comes a day later."""
    table = MARKET.outcomes[..., None] + added
    if lasting:
        table = MARKET.outcomes[..., None, None] + (added[..., None, :] + added[..., None]) / 2
    population = srsb.Population.from_table(table, history=MARKET.history)
    run = srsb.simulate(population, design, replications=runs, keep_paths=True, seed=1)
    for arms, outcomes in zip(run.assignments, run.outcomes, strict=True):
        yield replace(MARKET, outcomes=outcomes, assignments=arms, segments=SEGMENTS)


def lift(*shares: np.ndarray | float) -> np.ndarray:
    return np.stack([share * MARKET.outcomes for share in (0, *shares)], axis=-1)


def report(name: str, hits: list) -> None:
    rate = np.mean(hits)
    print(f"{name}: {rate:.1%} ± {np.sqrt(rate * (1 - rate) / len(hits)):.1%}", flush=True)


def margin(runs: int) -> None:
    """Sales rise by 10%, and refunds by exactly their margin."""
    panels = []
    for seed, panel in enumerate(experiments(lift(0.1), SRSB, runs)):
        treated = np.pad(np.asarray(panel.assignments), ((0, 0), (HISTORY, 0)))
        panels.append(replace(with_orders(panel, seed, 0.05 * treated), segments=None))

    def ships(panel: srsb.Panel, day: int) -> bool:
        return srsb.analyze(panel.window(0, day), SRSB, guardrails=[REFUNDS], horizon=DAYS, draws=19).decision == "ship"

    report("ships at the planned end", [ships(panel, DAYS) for panel in panels])
    # One day after another, since each length is compiled anew.
    by_look = [[ships(panel, day) for panel in panels[: runs // 4]] for day in range(2, DAYS + 1)]
    report("ships at any daily look or at the end", np.any(by_look, axis=0).tolist())


def _is_flagged(result: Analysis) -> bool:
    return any("over time" in caveat or "differs by" in caveat for caveat in result.caveats)


def constant(runs: int) -> None:
    amount = np.broadcast_to([0, 0.05 * MARKET.outcomes.mean()], (GEOS, DAYS, 2))
    cases = {
        "5% everywhere": (lift(0.05), SRSB, {}),
        "5% everywhere, adjusted": (lift(0.05), SRSB, {"adjust": True}),
        "one amount everywhere, adjusted": (amount, SRSB, {"adjust": True}),
        "5% under AB": (lift(0.05), replace(SRSB, crossovers=1), {}),
        "5% with carryover": (lift(0.05), replace(SRSB, blocked=True), {"carryover": 1}),
    }
    for name, (added, design, options) in cases.items():
        panels = experiments(added, design, runs, lasting="carryover" in options)
        report(
            f"a caveat on trend or parts, {name}",
            [_is_flagged(srsb.analyze(each, design, **options)) for each in panels],
        )


def fading(runs: int) -> None:
    added = lift(0.16 * np.clip(1 - np.arange(DAYS) / (DAYS / 2), 0, 1))
    results = [srsb.analyze(replace(panel, segments=None), SRSB) for panel in experiments(added, SRSB, runs)]
    report("16% falling to nothing is flagged", [each.changes_over_time for each in results])
    report("and ships all the same", [each.decision == "ship" for each in results])


def parts(runs: int) -> None:
    shares = np.select([SEGMENTS == "north", SEGMENTS == "south"], [0.1, 0.05], 0)[:, None]
    added, design = lift(shares, 0.03), replace(SRSB, arms=3)
    for adjust in (False, True):
        of_segments, of_pairs = [], []
        for panel in experiments(added, design, runs):
            result = srsb.analyze(panel, design, adjust=adjust)
            for each in result.segments:
                of_segments.append(each.interval[0] <= added[each.name == SEGMENTS, :, 1].mean() <= each.interval[1])
            pairs = {(b, c): result.versus(b, c).interval for b, c in ((1, 0), (2, 0), (2, 1))}
            means = added.mean((0, 1))
            of_pairs.append(all(low <= means[b] - means[c] <= high for (b, c), (low, high) in pairs.items()))
        report(f"a segment's interval covers, adjust={adjust}", of_segments)
        report(f"all pairs of arms are covered, adjust={adjust}", of_pairs)


def power(runs: int) -> None:
    """The plan replays the same days on which the experiments then run."""
    whole = srsb.populations.marketplace(GEOS, HISTORY + DAYS)
    rule = {"guardrails": [replace(REFUNDS, margin="2.5%")]}
    row = srsb.plan(with_orders(whole, 0), periods=DAYS, effect="1%", designs=[SRSB], warmup=HISTORY, **rule).rows[0]
    print(f"planned chance of shipping: {row['decision_power']:.1%}; each metric passes in {row['passes']}")
    panels = (
        with_orders(replace(each, segments=None), seed) for seed, each in enumerate(experiments(lift(0.01), SRSB, runs))
    )
    report("ships", [srsb.analyze(each, SRSB, draws=19, **rule).decision == "ship" for each in panels])


STUDIES: dict[str, Callable[[int], None]] = {each.__name__: each for each in (margin, constant, fading, parts, power)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--runs", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.runs)
