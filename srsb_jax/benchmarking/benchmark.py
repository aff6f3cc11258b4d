"""Run every check and then every timing, whatever becomes of the others."""

import sys
import warnings
from importlib.util import find_spec

import jax

from srsb_jax.benchmarking.checks import CHECKS
from srsb_jax.benchmarking.results import Benchmark, Check, Timing, run_name
from srsb_jax.benchmarking.timing import CASES, QUICK_CASES, timing_of
from srsb_jax.errors import SrsbWarning, printable
from srsb_jax.output.result import Named

_OPTIONAL_PACKAGES = "openpyxl", "pooch", "tzdata"


def benchmark(*, quick: bool = False, progress: bool = True) -> Benchmark:
    """Check JAX's default devices against the CPU and against exact values, and then time them.

    A check that fails, or ends in an error, does not stop the others. See `passed` in the result.

    Args:
        quick: time only 200 units and a million, and each of them once.
        progress: say on standard error what is being done, and what came of it.
    """
    cases = QUICK_CASES if quick else CASES
    checks: list[Check] = []
    timings: list[Timing] = []

    def tell(text: str) -> None:
        if progress:
            print(printable(text), file=sys.stderr, flush=True)

    def begin(step: str) -> None:
        tell(f"[{len(checks) + len(timings) + 1}/{len(CHECKS) + len(cases)}] {step}")

    with warnings.catch_warnings(action="ignore", category=SrsbWarning):  # they are about the simulated experiments
        for name, check in CHECKS.items():
            begin(f"Checking {name}")
            try:
                checks.append(Check(name, *check()))
            except Exception as error:
                checks.append(_failure(name, error))
            tell(f"  {checks[-1].summary()}")
        for case in cases:
            size = run_name(case.units, case.sequential, case.design)
            begin(f"Timing {size}")
            try:
                timings.append(timing_of(case, rounds=1 if quick else 3))
                tell(f"  {timings[-1].summary()}")
            except Exception as error:
                checks.append(_failure(f"timing of {size}", error))
                tell(f"  {checks[-1].summary()}")

    devices = jax.local_devices()
    return Benchmark(
        device=devices[0].device_kind,
        devices=len(devices),
        jax_version=jax.__version__,
        checks=Named(checks),
        timings=tuple(timings),
        missing_packages=tuple(name for name in _OPTIONAL_PACKAGES if find_spec(name) is None),
    )


def _failure(name: str, error: Exception) -> Check:
    """XLA's messages can go on for pages after their first line."""
    first_line = str(error).strip().partition("\n")[0]
    return Check(name, False, f"{type(error).__name__}: {first_line}")
