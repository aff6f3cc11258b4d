import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import srsb_jax as srsb
from srsb_jax.studies import penn

CONTENT = b"country;year;log_gdp\nA;1960;1.5\nB;1960;2.5\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a server on loopback offers in place of the real one."""
    for name in ("SRSB_DATA", "SRSB_OFFLINE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setattr(penn, "SHA256", hashlib.sha256(CONTENT).hexdigest())
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        monkeypatch.setattr(penn, "URL", f"http://127.0.0.1:{server.server_port}/PENN.csv")
        threading.Thread(target=server.serve_forever).start()
        yield tmp_path / "PENN.csv"
        server.shutdown()


def test_it_is_downloaded_once(served):
    served.write_bytes(CONTENT)
    assert srsb.penn_panel().outcomes.tolist() == [[1.5], [2.5]]
    served.unlink()
    assert srsb.penn_panel().units == ("A", "B")


def test_a_failed_download_says_how_to_supply_the_file(served, monkeypatch):
    with pytest.raises(srsb.InputError, match=r"HTTP 404.*--penn FILE.*SRSB_DATA"):
        srsb.penn_panel()
    served.write_bytes(CONTENT.replace(b"1.5", b"9.5"))
    with pytest.raises(srsb.InputError, match="hash is wrong"):
        srsb.penn_panel()
    monkeypatch.setenv("SRSB_DATA", str(served.parent))
    assert srsb.penn_panel().outcomes[0, 0] == 9.5
