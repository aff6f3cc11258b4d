"""The Penn World Table panel (Feenstra, Inklaar and Timmer 2015), as prepared by Arkhangelsky et al. (2021)."""

import os
from pathlib import Path

from srsb_jax.errors import InputError
from srsb_jax.panel import Panel
from srsb_jax.reading.panels import read_panel

URL = (
    "https://raw.githubusercontent.com/synth-inference/synthdid/70c1ce3eac58e28c30b67435ca377bb48baa9b8a/data/PENN.csv"
)
SHA256 = "f0d00c351aa4c82bee3d6e0b5cd5d7f9528487f28a3dd4b2cdea93a53d987c74"


class PennUnavailable(InputError):
    """The panel is not on this machine and could not be downloaded."""


def penn_panel(path: str | Path | None = None) -> Panel:
    """Log GDP of 111 countries, 1960 to 2007.

    It is read from `path`, or from PENN.csv in the folder that `SRSB_DATA` names. Otherwise it is downloaded once
    and checked by its hash, unless `SRSB_OFFLINE` is set.
    """
    if path is None:
        local = Path(os.environ.get("SRSB_DATA", "")) / "PENN.csv"
        if os.environ.get("SRSB_DATA") and local.is_file():
            path = local
        else:
            path = _download()
    return read_panel(path, unit="country", period="year", outcome="log_gdp")


def _download() -> Path:
    import pooch

    target = Path(pooch.os_cache("srsb-jax")) / "PENN.csv"
    try:
        if os.environ.get("SRSB_OFFLINE") and not (target.is_file() and pooch.file_hash(target) == SHA256):
            raise ValueError("SRSB_OFFLINE is set")
        return Path(
            pooch.retrieve(
                URL, f"sha256:{SHA256}", target.name, target.parent, downloader=pooch.HTTPDownloader(timeout=20)
            )
        )
    except (OSError, ValueError) as error:
        raise PennUnavailable(
            f"The Penn panel could not be downloaded ({_cause(error, target)}). Get it from {URL} and give it with "
            "--penn FILE, or put it in the folder that SRSB_DATA names."
        ) from None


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
