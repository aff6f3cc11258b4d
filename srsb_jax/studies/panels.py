"""The public panels.

The Penn World Table (Feenstra, Inklaar and Timmer 2015) is as Arkhangelsky et al. (2021) prepared it. The two hourly
panels are as Xinyu Chen prepared them for the repository transdim (MIT licence). Their files hold no dates, so their
periods are numbered.
"""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy  # loads `io` on first use

from srsb_jax.data.panel import Columns, Panel
from srsb_jax.errors import InputError, missing_package
from srsb_jax.reading.panels import read_panel

PENN_URL = (
    "https://raw.githubusercontent.com/synth-inference/synthdid/70c1ce3eac58e28c30b67435ca377bb48baa9b8a/data/PENN.csv"
)
PENN_SHA256 = "f0d00c351aa4c82bee3d6e0b5cd5d7f9528487f28a3dd4b2cdea93a53d987c74"
_DATASETS = "https://raw.githubusercontent.com/xinychen/transdim/99a31275f12504f59b0c3d3debd50fea92b2e973/datasets"
_SLOTS_IN_AN_HOUR = 6


class Unavailable(InputError):
    """A public file is not on this machine and could not be downloaded."""


def public_file(name: str, url: str, sha256: str, how_to_give: str) -> Path:
    """From the folder that `SRSB_DATA` names, or else from the cache or the `url`, unless `SRSB_OFFLINE` is set."""
    local = Path(os.environ.get("SRSB_DATA", "")) / name
    if os.environ.get("SRSB_DATA") and local.is_file():
        return local

    def unavailable(cause: str) -> Unavailable:
        return Unavailable(
            f"{name} could not be downloaded ({cause}). Get it from {url} and give it {how_to_give}, "
            f"or put it as {name} in the folder that SRSB_DATA names."
        )

    if find_spec("pooch") is None:
        raise unavailable(missing_package("pooch"))
    import pooch

    target = Path(pooch.os_cache("srsb-jax")) / name
    try:
        if os.environ.get("SRSB_OFFLINE") and not (target.is_file() and pooch.file_hash(target) == sha256):
            raise ValueError("SRSB_OFFLINE is set")
        downloader = pooch.HTTPDownloader(timeout=20)
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, target.parent, downloader=downloader))
    except (OSError, ValueError) as error:
        raise unavailable(_cause(error, target)) from None


def _cause(error: Exception, target: Path) -> str:
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        return f"the server answered HTTP {error.response.status_code}"
    causes = {
        exceptions.SSLError: "the TLS connection failed; behind a proxy, set REQUESTS_CA_BUNDLE",
        exceptions.ProxyError: "the proxy refused it",
        exceptions.Timeout: "the server did not answer in time",
        exceptions.ConnectionError: "no connection",
        exceptions.RequestException: "the transfer broke off",
        OSError: f"the cache folder {target.parent} cannot be written to",
    }
    if "hash" in str(error):
        other = "its hash is wrong"
    else:
        other = str(error)
    return next((cause for kind, cause in causes.items() if isinstance(error, kind)), other)


def penn_panel(path: str | Path | None = None) -> Panel:
    """Log GDP of 111 countries, 1960 to 2007.

    It is read from `path`, or from PENN.csv in the folder that `SRSB_DATA` names. Otherwise it is downloaded once
    and checked by its hash, unless `SRSB_OFFLINE` is set.
    """
    if path is None:
        path = public_file("PENN.csv", PENN_URL, PENN_SHA256, "as the path, or as `penn`")
    return read_panel(path, unit="country", period="year", outcome="log_gdp")


class Tensor(NamedTuple):
    """A public file with one array."""

    name: str
    url: str
    sha256: str
    shape: tuple[int, int, int]

    def read(self, path: str | Path | None = None) -> np.ndarray:
        if path is None:
            path = public_file(self.name, self.url, self.sha256, "as the path")
        try:
            values = np.asarray(scipy.io.loadmat(str(path), appendmat=False)["tensor"], float)
        except (OSError, ValueError, KeyError, IndexError, TypeError, scipy.io.matlab.MatReadError):
            values = np.zeros(0)
        if values.shape != self.shape:
            raise InputError(f"{path} cannot be read as {self.name}. Get that file from {self.url}.")
        return values


TAXI = Tensor(
    "nyc-taxi.mat",
    f"{_DATASETS}/NYC-data-set/tensor.mat",
    "3514ad3922083176215590c4a59563464833b2d889764199de3913f71fff47be",
    (30, 30, 1464),  # zones, zones, hours
)
METRO = Tensor(
    "hangzhou-metro.mat",
    f"{_DATASETS}/Hangzhou-data-set/tensor.mat",
    "55891c7e102a8352f3c8022f79bc588ae77a68625a565d79ed8aaadbf8e9202d",
    (80, 25, 108),  # stations, days, slots
)


def taxi_panel(path: str | Path | None = None) -> Panel:
    """Taxi trips in 30 zones of New York City over 1,464 hours, from the city's TLC trip records.

    It is read from `path`, or from nyc-taxi.mat in the folder that `SRSB_DATA` names. Otherwise it is downloaded once
    and checked by its hash, unless `SRSB_OFFLINE` is set.
    """
    return Panel(TAXI.read(path).sum(1), columns=Columns("zone", "hour", "trips"))


def metro_panel(path: str | Path | None = None) -> Panel:
    """Passengers at 80 metro stations of Hangzhou, 18 hours a day for 25 days (doi 10.5281/zenodo.3145403).

    It is read from `path`, or else found as in `taxi_panel`. The file's name is hangzhou-metro.mat.
    """
    slots = METRO.read(path)
    hours = slots.reshape(len(slots), -1, _SLOTS_IN_AN_HOUR).sum(-1)
    return Panel(hours, columns=Columns("station", "hour", "passengers"))
