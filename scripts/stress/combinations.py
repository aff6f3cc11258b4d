"""The test of combinations on fresh seeds, for as long as you like. Run it from the checkout's root.

Each case has its own random options, number of units, data and day of the mishap. One that fails is printed with its
seed, which `--seed` repeats.
"""

import argparse
import multiprocessing
import os
import secrets
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))

_SECONDS_IN_A_PROCESS = 240  # compiled programs pile up, so a worker is replaced after this long


def run_case(seed: int) -> str:
    """What became of the case with this seed."""
    from tests.combinations import journey, options

    random = np.random.default_rng(seed)
    case = options.at_random(random)
    while options.refusal(case) and random.random() < 0.9:  # few of those are enough
        case = options.at_random(random)
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            return journey.travel(case, seed, Path(folder))
    except Exception:
        print(f"--seed {seed} failed: {options.name_of(case)}\n{traceback.format_exc()}", flush=True)
        return "failed"


def run_until(deadline: float) -> Counter[str]:
    tally: Counter[str] = Counter()
    while time.time() < deadline:
        tally[run_case(secrets.randbits(32))] += 1
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--seed", type=int, nargs="+", help="run these cases alone")
    arguments = parser.parse_args()
    tally = Counter(map(run_case, arguments.seed or ()))
    end = time.time() + 60 * arguments.minutes
    while not arguments.seed and time.time() < end:
        deadline = min(end, time.time() + _SECONDS_IN_A_PROCESS)
        with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
            tally += sum(pool.map(run_until, [deadline] * arguments.workers), Counter())
    for outcome, count in tally.most_common():
        print(f"{count:6} {outcome}")
    sys.exit(bool(tally["failed"]))


if __name__ == "__main__":
    main()
