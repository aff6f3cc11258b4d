import os
import tempfile
from dataclasses import replace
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


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("SRSB_DATA"):
        pytest.skip("SRSB_DATA is unset; it names the folder with the public panels")
    return Path(os.environ["SRSB_DATA"])


@pytest.fixture(autouse=True)
def compile_with_the_least_effort(request, monkeypatch):
    """Most tests are so small that they would only wait for the compiler. The others compile as users' do."""
    # JAX reads the settings above when it is imported.
    from srsb_jax.engine import compiling
    from srsb_jax.engine.job import Effort

    marked = request.node.get_closest_marker
    if marked("optimized") or (marked("slow") and not marked("unoptimized")):
        return
    compile_job = compiling.compile_job
    monkeypatch.setattr(
        compiling, "compile_job", lambda job, *layout: compile_job(replace(job, effort=Effort.LEAST), *layout)
    )
