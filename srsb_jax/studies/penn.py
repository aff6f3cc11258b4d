"""The Penn World Table panel (Feenstra, Inklaar and Timmer 2015), as prepared by Arkhangelsky et al. (2021)."""

from pathlib import Path

from srsb_jax.panel import Panel
from srsb_jax.reading.panels import read_panel
from srsb_jax.studies.downloads import public_file

URL = (
    "https://raw.githubusercontent.com/synth-inference/synthdid/70c1ce3eac58e28c30b67435ca377bb48baa9b8a/data/PENN.csv"
)
SHA256 = "f0d00c351aa4c82bee3d6e0b5cd5d7f9528487f28a3dd4b2cdea93a53d987c74"


def penn_panel(path: str | Path | None = None) -> Panel:
    """Log GDP of 111 countries, 1960 to 2007.

    It is read from `path`, or from PENN.csv in the folder that `SRSB_DATA` names. Otherwise it is downloaded once
    and checked by its hash, unless `SRSB_OFFLINE` is set.
    """
    if path is None:
        path = public_file("PENN.csv", URL, SHA256, "with --penn FILE")
    return read_panel(path, unit="country", period="year", outcome="log_gdp")
