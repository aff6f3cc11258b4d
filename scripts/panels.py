"""The public panels, for the studies in this folder."""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import srsb_jax as srsb


def _folder() -> Path:
    if "SRSB_DATA" not in os.environ:
        raise SystemExit("Set SRSB_DATA to a folder with the public panels; docs/studies.md has their sources.")
    return Path(os.environ["SRSB_DATA"])


def public_panels() -> dict[str, srsb.Panel]:
    sales = _folder() / "salesandcost.csv"
    return {
        "Penn": srsb.penn_panel(),
        "sales": srsb.read_panel(sales, unit="geo", period="date", outcome="sales", missing="zero"),
    }


def taxi_trips() -> np.ndarray:
    """`(zones, zones, hours)`."""
    return loadmat(_folder() / "nyc-taxi.mat")["tensor"].astype(float)


def hourly_panels() -> dict[str, srsb.Panel]:
    """Trips by zone and hour, and passengers by station and hour, 18 hours a day."""
    passengers = loadmat(_folder() / "hangzhou-metro.mat")["tensor"].astype(float)
    return {
        "taxi": srsb.Panel(taxi_trips().sum(1)),
        "metro": srsb.Panel(passengers.reshape(len(passengers), -1, 6).sum(-1)),
    }
