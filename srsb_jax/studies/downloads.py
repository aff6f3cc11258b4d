"""Public data files, which are downloaded once and checked by their hash."""

import os
from importlib.util import find_spec
from pathlib import Path

from srsb_jax.errors import InputError, missing_package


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
