"""The examples in the docstrings of the public names."""

import doctest
import inspect
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb

MAIN_NAMES = (
    *("Panel", "read_panel", "Population", "Design", "Lags", "Forecast", "learn_score", "draw", "kernel"),
    *("simulate", "compare", "sweep", "plan", "Experiment", "analyze", "randomization_test", "randomization_interval"),
    *("write_report", "Scheme", "Balancing", "Criterion", "Sampler", "Estimand", "Hypothesis"),
)
WITH_EXAMPLES = [name for name in srsb.__all__ if ">>>" in (inspect.getdoc(getattr(srsb, name)) or "")]


def test_every_main_name_has_an_example():
    assert set(MAIN_NAMES) <= set(WITH_EXAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported = {"srsb": srsb, "np": np, "jax": jax, "jnp": jnp, "dataclass": dataclass, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(srsb, name)), imported, name, None, 0)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
