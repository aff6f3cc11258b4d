"""Oversized inputs are refused before they are allocated."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.populations import autoregressive, heterogeneous, marketplace
from srsb_jax.populations.factors import FactorModel

WIDE = marketplace(5000, 2)
PLACES = pd.DataFrame({"geo": range(20_000), "x": np.arange(20_000.0), "y": 0.0, "date": 1, "sales": 1.0})
CALLS = {
    "start": lambda path: srsb.Experiment.start(path, WIDE, periods=90_000),
    "extend": lambda path: srsb.Experiment.start(path, WIDE, periods=2, design="complete").extend(90_000),
    "forecast": lambda _: srsb.kernel(srsb.Design(balance=srsb.Forecast()), periods=10**8),
    "all lags": lambda _: srsb.kernel(srsb.Design(balance=srsb.Lags(outcomes="all")), periods=10**8),
    "nearest": lambda _: srsb.read_panel(PLACES, outcome="sales", neighbours=PLACES[["geo", "x", "y"]], nearest=19_999),
    "autoregressive": lambda _: autoregressive(6_000_000, 200),
    "heterogeneous": lambda _: heterogeneous(6_000_000, 200),
    "marketplace": lambda _: marketplace(6_000_000, 200),
    "factor": lambda _: FactorModel.fit(marketplace(40, 20)).sample(10**9),
    "grid": lambda _: srsb.sweep(autoregressive, {"units": range(10**5), "periods": range(10**5)}),
    "one long entry": lambda _: srsb.sweep(autoregressive, {"units": range(10**10)}),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_is_refused_in_little_memory(name, tmp_path):
    tracemalloc.start()
    try:
        with pytest.raises(srsb.InputError, match="00,000"):
            CALLS[name](tmp_path / "trial.srsb")
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()
