"""The two public panels, for the studies in this folder."""

import os
from pathlib import Path

import srsb_jax as srsb


def public_panels() -> dict[str, srsb.Panel]:
    if "SRSB_DATA" not in os.environ:
        raise SystemExit(
            "Set SRSB_DATA to a folder with PENN.csv and salesandcost.csv; docs/studies.md has their sources."
        )
    sales = Path(os.environ["SRSB_DATA"]) / "salesandcost.csv"
    return {
        "Penn": srsb.penn_panel(),
        "sales": srsb.read_panel(sales, unit="geo", period="date", outcome="sales", missing="zero"),
    }
