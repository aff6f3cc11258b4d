"""What a benchmark found."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from srsb_jax.errors import counted
from srsb_jax.output.result import Named, Result, frame

if TYPE_CHECKING:
    import pandas as pd


HALVES = "halves"


def run_name(units: int, sequential: bool, design: str) -> str:
    return ", ".join([f"{units:,} units", *["sequential"] * sequential, *[design] * (design != HALVES)])


@dataclass(frozen=True, repr=False)
class Check(Result):
    """One comparison of the device with a reference. `detail` has the figures, or the error that ended it."""

    name: str
    passed: bool
    detail: str

    def summary(self) -> str:
        return f"{self.name}: {'passed' if self.passed else 'FAILED'} ({self.detail})"


@dataclass(frozen=True, repr=False, kw_only=True)
class Timing(Result):
    """A simulation of SRSB with 2 balancing variables at an acceptance of 0.01, from the call to its result.

    Attributes:
        units, periods, replications: its size.
        sequential: whether it also followed the sequential interval.
        design: its arms, shares or strata, in words.
        assignments_per_second: an assignment is one period of one replication.
        compile_seconds: how much longer the first call took than the later ones.
        host_nanoseconds: the time for an assignment in a long run, when a stand-in answers for the device at once.
            No device can make a run faster than this.
        host_share: that time over the real one.
        cost_over_complete: the time for an assignment over that of complete randomization.
        speed_over_cpu: the assignments a second over those of this machine's CPU.
    """

    units: int
    periods: int
    sequential: bool
    replications: int
    assignments_per_second: float
    compile_seconds: float
    host_nanoseconds: float
    host_share: float
    cost_over_complete: float
    speed_over_cpu: float
    design: str = HALVES

    DERIVED = ("nanoseconds_per_unit",)

    @property
    def nanoseconds_per_unit(self) -> float:
        """For a unit in a period."""
        return 1e9 / (self.assignments_per_second * self.units)

    def row(self) -> dict[str, str]:
        return {
            "run": run_name(self.units, self.sequential, self.design),
            "replications": f"{self.replications:,}",
            "assignments a second": f"{self.assignments_per_second:,.0f}",
            "ns a unit": f"{self.nanoseconds_per_unit:.3g}",
            "compile": f"{self.compile_seconds:.1f} s",
            "host's share": f"{self.host_share:.1%} ({self.host_nanoseconds:,.0f} ns)",
            "cost over complete": f"{self.cost_over_complete:.1f}",
            "speed over CPU": f"{self.speed_over_cpu:.1f}",
        }

    def summary(self) -> str:
        name = run_name(self.units, self.sequential, self.design)
        return f"{name}: {self.assignments_per_second:,.0f} assignments a second"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Benchmark(Result):
    """The checks and the timings of one machine.

    Attributes:
        device, devices, jax_version: the kind of device, how many were used, and the release of JAX.
        checks: by name. A run that could not be timed is listed here too, as failed.
        timings: one for each size and design.
        missing_packages: optional ones that are not installed. The benchmark needs none of them.
    """

    device: str
    devices: int
    jax_version: str
    checks: Named[Check]
    timings: tuple[Timing, ...]
    missing_packages: tuple[str, ...]

    DERIVED = ("passed",)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each timing."""
        return frame([timing.to_dict() for timing in self.timings])

    def table(self) -> list[dict[str, str]]:
        return [
            {"check": check.name, "passed": "yes" if check.passed else "NO", "detail": check.detail}
            for check in self.checks
        ]

    def more_tables(self) -> dict[str, list[dict[str, str]]]:
        return {"Timings": [timing.row() for timing in self.timings]}

    def headline(self) -> str:
        machine = f"{self.devices} x {self.device}, with jax {self.jax_version}"
        if failed := [check.name for check in self.checks if not check.passed]:
            verdict = f"{counted(len(failed), 'check')} failed on {machine}: {'; '.join(failed)}."
        else:
            verdict = f"All {len(self.checks)} checks passed on {machine}."
        if self.missing_packages:
            return f"{verdict} Optional packages that are not installed: {', '.join(self.missing_packages)}."
        return verdict

    def summary(self) -> str:
        return "\n".join([*(each.summary() for each in (*self.checks, *self.timings)), self.headline()])
