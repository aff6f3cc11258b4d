"""Time and memory, for the benchmarks."""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def race(rounds: int, **contenders: Callable[[int], Any]) -> dict[str, float]:
    """Each contender's median seconds, without its first call.

    They take turns, so that a change in the machine's load meets them all. Each is given a seed.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for seed in range(1 + rounds):
        for name, run in contenders.items():
            began = time.perf_counter()
            run(seed)
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a new process, which has a memory peak of its own and the accelerator to itself."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib() -> float:
    """Of this process's memory on the host."""
    if sys.platform == "linux":  # where `getrusage` would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def run_parts(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in chosen:
        print(f"\n{name}: {parts[name].__doc__}")
        parts[name]()
