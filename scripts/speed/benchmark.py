"""What `srsb benchmark` leaves out: rivals, options and memory, on JAX's default device. See docs/performance.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from measuring import apart, peak_gib, race, run_parts

import srsb_jax as srsb


def _numba(units: int, replications: int) -> str:
    from baseline import estimates

    population = srsb.populations.autoregressive(units, 20, history=1)
    parts = population.outcomes.transpose(1, 2, 0), population.covariates[..., 0].T, population.history[:, 0]
    results: dict[str, np.ndarray] = {}

    def ours(seed: int) -> None:
        results["ours"] = srsb.simulate(population, "srsb", replications=replications, seed=seed).estimates

    def numba(seed: int) -> None:
        states = np.random.default_rng(seed).integers(2**64, size=replications, dtype=np.uint64)
        results["numba"] = estimates(*(part.copy() for part in parts), states)

    timings = race(5, ours=ours, numba=numba)
    rmse = {name: np.sqrt(np.mean(np.square(each - population.truth))) for name, each in results.items()}
    return (
        f"{units:>7,} units: Numba takes {timings['numba'] / timings['ours']:.1f} times as long; "
        f"its RMSE is {rmse['numba']:.4f}, and ours {rmse['ours']:.4f}"
    )


def numba() -> None:
    """Beside a compiled loop on the CPU: 20 periods, 2 balancing variables, acceptance 0.01"""
    for units, replications in ((50, 4000), (200, 2000), (1000, 1000)):
        print(apart(_numba, units, replications))


def _inference() -> str:
    population, draws = srsb.populations.autoregressive(200, 20, history=1), 999
    one = srsb.simulate(population, "srsb", replications=1, keep_paths=True)
    panel = srsb.Panel(one.outcomes[0], one.assignments[0], population.covariates, population.history)
    simulation, test, interval = race(
        9,
        simulation=lambda seed: srsb.simulate(population, "srsb", replications=draws, seed=seed),
        test=lambda seed: srsb.randomization_test(panel, "srsb", effect=0.4 + seed / 50, draws=draws, seed=seed),
        interval=lambda seed: srsb.randomization_interval(panel, "srsb", draws=draws, seed=seed),
    ).values()
    return (
        f"a test takes {test:.2f} s, {test / simulation:.2f} times a simulation; "
        f"an interval takes {interval / test:.1f} tests"
    )


def inference() -> None:
    """999 paths of 200 units and 20 periods, with another effect in every test"""
    print(apart(_inference))


def _size_of_the_test() -> str:
    population = srsb.populations.autoregressive(200, 20, history=1, effect=0.0)
    run = partial(srsb.simulate, population, "srsb")
    tested, plain = race(
        1,
        tested=lambda seed: run(replications=10_000, method="randomization", draws=199, seed=seed),
        plain=lambda seed: run(replications=10_000 * 200, seed=seed),
    ).values()
    return f"the tests take {tested:.0f} s, {tested / plain:.2f} times a simulation of as many paths"


def size() -> None:
    """10,000 replications of 200 units and 20 periods, each with an exact test of 199 replays"""
    print(apart(_size_of_the_test))


def _swap(acceptance: float) -> str:
    variables = np.random.default_rng(0).normal(size=(400, 8))
    designs = {name: srsb.Design(acceptance=acceptance, sampler=name) for name in ("rejection", "swap")}
    draws = {name: partial(srsb.draw, design, variables, size=2048) for name, design in designs.items()}
    rejection, swap = race(
        3, **{name: lambda seed, draw=draw: draw(seed=seed) for name, draw in draws.items()}
    ).values()
    return (
        f"acceptance {acceptance:g}: swap takes {swap / 2048 * 1e6:.0f} µs an assignment, is "
        f"{rejection / swap:.1f} times as fast as rejection, and meets the threshold in "
        f"{draws['swap']().accepted.mean():.0%}"
    )


def swap() -> None:
    """400 units, 8 variables"""
    for acceptance in (0.03, 0.01, 0.003, 0.001, 1e-4):
        print(apart(_swap, acceptance))


def _options(units: int, periods: int, replications: int, options: dict[str, dict[str, Any]]) -> str:
    population = srsb.populations.autoregressive(units, periods, history=1)
    runs = {
        name: partial(srsb.simulate, population, srsb.Design(**own), replications=replications)
        for name, own in {"halves": {}, **options}.items()
    }
    timings = race(5, **{name: lambda seed, run=run: run(seed=seed) for name, run in runs.items()})
    costs = {name: timings[name] / timings["halves"] for name in options}
    return "\n".join(f"{units:>9,} units, {name:20}{cost:.2f}x" for name, cost in costs.items())


def options() -> None:
    """2 variables: the cost of an assignment beside that of plain halves"""
    several = {"blocked": {"blocked": True}, "three arms": {"arms": 3}, "shares 0.8, 0.2": {"shares": (0.8, 0.2)}}
    print(apart(_options, 200, 20, 4096, several))
    print(apart(_options, 10**6, 5, 32, {"acceptance 0.0001": {"acceptance": 1e-4}}))


_MAP: dict[str, dict[str, Any]] = {
    "halves": {},
    "blocked": {"design": {"blocked": True}},
    "a crossover": {"design": {"crossovers": 1}},
    "adjustment": {"adjust": True},
    "4 strata": {"strata": 4},
    "three arms": {"design": {"arms": 3}},
    "shares 0.8, 0.2": {"design": {"shares": (0.8, 0.2)}},
    "shares 0.9, 0.1": {"design": {"shares": (0.9, 0.1)}},
    "shares 0.99, 0.01": {"design": {"shares": (0.99, 0.01)}},
    "blocked shares 0.8, 0.2": {"design": {"shares": (0.8, 0.2), "blocked": True}},
    "16 variables": {"covariates": 15},
    "32 variables": {"covariates": 31},
}
_MAP_PERIODS = 20


def _run_of(units: int, replications: int, case: dict[str, Any]) -> Callable[[int], object]:
    random = np.random.default_rng(0)
    outcomes = 100 + random.normal(size=(units, 2 + _MAP_PERIODS)).cumsum(1)
    covariates = random.standard_normal((*outcomes.shape, case.get("covariates", 1)), np.float32)
    strata = (np.arange(units) % case["strata"]).tolist() if "strata" in case else None
    population = srsb.Population.from_panel(srsb.Panel(outcomes, None, covariates, strata=strata).window(2), effect=0.5)
    design = srsb.Design(**case.get("design", {}))
    options = {"replications": replications, "adjust": case.get("adjust", False)}
    return lambda seed: srsb.simulate(population, design, seed=seed, **options)


def _row_of_the_map(units: int, names: list[str]) -> str:
    replications = max(8, 2**22 // units)
    timings = race(3, **{name: _run_of(units, replications, _MAP[name]) for name in names})
    nanoseconds = 1e9 * timings["halves"] / (units * _MAP_PERIODS * replications)
    costs = ", ".join(f"{name} {timings[name] / timings['halves']:.1f}" for name in names[1:])
    return f"{units:>9,} units: halves {nanoseconds:.1f} ns; over that: {costs}"


def cliffs() -> None:
    """The cost of a unit and period under each design, with 2 variables unless stated"""
    print(apart(_row_of_the_map, 131_072, list(_MAP)))
    print(apart(_row_of_the_map, 10**6, list(_MAP)[:-2]))
    print(apart(_row_of_the_map, 10**6, ["halves", "16 variables"]))  # by itself, as it takes 8 GB on the host


def _by_size(sizes: list[int]) -> str:
    replications = {units: 2 ** int(np.log2(2**22 / units)) for units in sizes}
    timings = race(5, **{f"{units:,}": _run_of(units, replications[units], {}) for units in sizes})
    costs = [timings[f"{units:,}"] / (units * replications[units]) for units in sizes]
    return ", ".join(f"{name}: {cost / costs[-1]:.2f}" for name, cost in zip(timings, costs, strict=True))


def _generated_over_a_table() -> str:
    generated = srsb.populations.autoregressive(10**7, _MAP_PERIODS, history=1, generated=True)
    runs = {"generated": lambda seed: srsb.simulate(generated, "srsb", replications=8, seed=seed)}
    timings = race(2, **runs, table=_run_of(10**6, 8, {}))
    return (
        f"10 million generated units cost {timings['generated'] / timings['table'] / 10:.1f} times a table of 1 million"
    )


def sizes() -> None:
    """The cost of a unit and period under plain halves, over that of the last size"""
    print(apart(_by_size, [1000, 1999, 2000, 3000, 4000, 6000, 8000, 12_000, 16_384]))
    print(apart(_generated_over_a_table))


def _scale(units: int, replications: int, rounds: int) -> tuple[float, float]:
    population = srsb.populations.autoregressive(units, 5, history=1, generated=True)
    timing = race(rounds, run=lambda seed: srsb.simulate(population, "srsb", replications=replications, seed=seed))
    return timing["run"] / (units * 5 * replications) * 1e9, peak_gib()


def scale() -> None:
    """5 periods, made inside the scan"""
    for units, replications, rounds in ((10**4, 200, 3), (10**6, 20, 2), (10**7, 2, 1), (10**8, 2, 1)):
        nanoseconds, peak = apart(_scale, units, replications, rounds)
        print(
            f"{units:>11,} units, {replications:3} replications: {nanoseconds:.0f} ns a unit and period, "
            f"peak {peak:.2f} GiB on the host"
        )


def _mean_of_treated(outcomes: Any, assignments: Any) -> Any:
    return (outcomes * assignments).sum() / assignments.sum()


def _statistic(units: int, replications: int) -> str:
    population = srsb.populations.autoregressive(units, 20, history=1)
    run = partial(srsb.simulate, population, "srsb", replications=replications)
    plain, mean = race(
        7, plain=lambda seed: run(seed=seed), mean=lambda seed: run(seed=seed, statistic=_mean_of_treated)
    ).values()
    return f"{units:>7,} units: {mean / plain:.2f} times a plain run"


def _statistic_memory(budget: int) -> str:
    population = srsb.populations.autoregressive(200, 20, history=1)
    run = partial(srsb.simulate, population, "srsb", statistic=_mean_of_treated, compute=srsb.Compute(memory=budget))
    run(replications=4096)
    before = peak_gib()
    run(replications=10**6)
    return f"a million replications raise the peak from {before:.2f} to {peak_gib():.2f} GiB"


def statistic() -> None:
    """A mean as a statistic, over 20 periods; then 200 units within a budget of 0.25 GiB"""
    for units, replications in ((50, 16_384), (200, 8192), (1000, 2048), (20_000, 256)):
        print(apart(_statistic, units, replications))
    print(apart(_statistic_memory, 2**28))


if __name__ == "__main__":
    run_parts(
        __doc__,
        {part.__name__: part for part in (numba, inference, size, swap, options, cliffs, sizes, scale, statistic)},
    )
