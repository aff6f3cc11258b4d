"""The public panels, for the studies in this folder."""

import os
from pathlib import Path

import numpy as np

import srsb_jax as srsb
from srsb_jax.studies.panels import TAXI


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
    return TAXI.read()


def hourly_panels() -> dict[str, srsb.Panel]:
    return {"taxi": srsb.taxi_panel(), "metro": srsb.metro_panel()}
