import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import srsb_jax as srsb

ROOT = Path(__file__).parents[1]
# A correct implementation fails any one statistical check with about this probability, had the seed been another.
ALARM = 1e-4
ERRORS = stats.norm.isf(ALARM / 2)


def assert_follows(samples, law):
    """Pearson's test, with rare outcomes pooled. An impossible outcome fails at once."""
    counts = Counter(samples)
    assert set(counts) <= set(law)
    expected = np.array(list(law.values())) * counts.total()
    observed = np.array([counts[outcome] for outcome in law])
    rare = expected < 5
    if rare.any():
        expected, observed = (np.r_[values[~rare], values[rare].sum()] for values in (expected, observed))
    assert stats.chisquare(observed, expected).pvalue > ALARM


def assert_rate(rate, expected, count):
    assert abs(rate - expected) <= ERRORS * np.sqrt(expected * (1 - expected) / count)


def rows(array):
    return [tuple(row) for row in array.tolist()]


def experiments(population, design, count=1, seed=0):
    run = srsb.simulate(population, design, replications=count, seed=seed, keep_paths=True)
    return [
        srsb.Panel(y, w, population.covariates, population.history)
        for y, w in zip(run.outcomes, run.assignments, strict=True)
    ]


def long_table(panel, **more):
    index = pd.MultiIndex.from_product([panel.units, panel.periods], names=["geo", "date"])
    columns = {name: np.ravel(values) for name, values in {"sales": panel.outcomes, **more}.items()}
    return pd.DataFrame(columns, index).reset_index()


def python(*arguments, cwd=None, check=True, timeout=500, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def invoke(*arguments):
    """The command line, within this process."""
    from typer.testing import CliRunner

    from srsb_jax.cli.app import app

    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
