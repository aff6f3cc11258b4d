import gc
import os
import re
import tempfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# One cache for the whole run, its workers and its subprocesses, and none of the user's own.
if "SRSB_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="srsb-tests-")
    os.environ["SRSB_TEST_CACHE"] = _cache.name
os.environ["XDG_CACHE_HOME"] = os.environ["SRSB_TEST_CACHE"]
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(os.environ["SRSB_TEST_CACHE"], "compiled")
os.makedirs(os.environ["JAX_COMPILATION_CACHE_DIR"], 0o700, exist_ok=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
os.environ["SRSB_OFFLINE"] = "1"
# JAX would write pytest's deep stack into every operation that it lowers.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
# Every core has a worker already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes many objects and little garbage, and each sweep would visit all that earlier tests have left.
gc.set_threshold(200_000, 20, 1000)
# Processes that tests start must find the package in a checkout that was never installed.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
# There are hundreds of them, and without bytecode each would parse the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Left to itself, each worker would reserve three quarters of a GPU. Half is shared among the workers, and half is left
# for the processes that they start. The chunks follow from a process's share.
if "PYTEST_XDIST_WORKER_COUNT" in os.environ:
    os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", f"{0.5 / int(os.environ['PYTEST_XDIST_WORKER_COUNT']):.3f}")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


# A bare GPU machine lacks these. A test that fails for want of one, here or in a process that it starts, is skipped.
_OPTIONAL = ["duckdb", "ipykernel", "nbclient", "nbformat", "openpyxl", "polars", "pooch", "tzdata"]
_ABSENT = [name for name in _OPTIONAL if find_spec(name) is None]


def _skipped_if_a_package_is_absent(report, path):
    for name in _ABSENT if report.failed else ():
        if re.search(f"No module named '{name}|the package {name} is not installed", report.longreprtext):
            report.outcome = "skipped"
            report.longrepr = str(path), 1, f"{name} is not installed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped_if_a_package_is_absent((yield), item.path)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped_if_a_package_is_absent((yield), collector.path)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("SRSB_DATA"):
        pytest.skip("SRSB_DATA is unset; it names the folder with the public panels")
    return Path(os.environ["SRSB_DATA"])


_FEW_PATHS = 200
_FEW_CELLS = 20_000


@pytest.fixture(autouse=True)
def compile_no_harder_than_it_pays(request, monkeypatch):
    """Most tests would only wait for the compiler. Those marked `optimized` compile as users' programs do."""
    # JAX reads the settings above when it is imported.
    from srsb_jax.engine import compiling, runner
    from srsb_jax.engine.job import Effort

    marked = request.node.get_closest_marker
    if marked("optimized"):
        return
    compile_job = compiling.compile_job
    reduces_on_device = runner.Request.reduces_on_device.fget

    def compile_quickly(job, paths, mesh):
        is_large = marked("slow") and paths * job.program.sizes.units * job.periods > _FEW_CELLS
        effort = Effort.HALF if is_large or marked("repeated") else Effort.LEAST
        return compile_job(replace(job, effort=effort), paths, mesh)

    def reduces_many_on_device(own):
        """NumPy runs the same reduction without compiling it."""
        return reduces_on_device(own) and own.replications.number > _FEW_PATHS

    monkeypatch.setattr(compiling, "compile_job", compile_quickly)
    monkeypatch.setattr(runner.Request, "reduces_on_device", property(reduces_many_on_device))
