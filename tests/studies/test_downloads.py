import hashlib
import io
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from scipy.io import savemat

import srsb_jax as srsb
from srsb_jax.studies import panels

CONTENT = b"country;year;log_gdp\nA;1960;1.5\nB;1960;2.5\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a server on loopback offers in place of the real one."""
    for name in ("SRSB_DATA", "SRSB_OFFLINE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setattr(panels, "PENN_SHA256", hashlib.sha256(CONTENT).hexdigest())
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        monkeypatch.setattr(panels, "PENN_URL", f"http://127.0.0.1:{server.server_port}/PENN.csv")
        threading.Thread(target=server.serve_forever).start()
        yield tmp_path / "PENN.csv"
        server.shutdown()


def test_it_is_downloaded_once(served):
    served.write_bytes(CONTENT)
    assert srsb.penn_panel().outcomes.tolist() == [[1.5], [2.5]]
    served.unlink()
    assert srsb.penn_panel().units == ("A", "B")


def test_a_failed_download_says_how_to_supply_the_file(served, monkeypatch):
    with pytest.raises(srsb.InputError, match=r"HTTP 404.*`penn`.*SRSB_DATA"):
        srsb.penn_panel()
    served.write_bytes(CONTENT.replace(b"1.5", b"9.5"))
    with pytest.raises(srsb.InputError, match="hash is wrong"):
        srsb.penn_panel()
    monkeypatch.setenv("SRSB_DATA", str(served.parent))
    assert srsb.penn_panel().outcomes[0, 0] == 9.5


@pytest.mark.parametrize(
    ("name", "read", "shape", "total"),
    [("TAXI", srsb.taxi_panel, (30, 1464), 30), ("METRO", srsb.metro_panel, (80, 450), 6)],
)
def test_an_hourly_panel_is_downloaded_and_checked(served, monkeypatch, name, read, shape, total):
    tensor = getattr(panels, name)
    content = io.BytesIO()
    savemat(content, {"tensor": np.ones(tensor.shape, np.uint8)})
    served.write_bytes(content.getvalue())
    monkeypatch.setattr(panels, name, tensor._replace(url=panels.PENN_URL))
    with pytest.raises(srsb.InputError, match="hash is wrong"):
        read()
    monkeypatch.setattr(
        panels, name, tensor._replace(url=panels.PENN_URL, sha256=hashlib.sha256(content.getvalue()).hexdigest())
    )
    np.testing.assert_array_equal(read().outcomes, np.full(shape, total))


@pytest.mark.parametrize("content", [b"", CONTENT, CONTENT * 20, None])
def test_another_file_is_not_taken_for_an_hourly_panel(tmp_path, content):
    if content is not None:
        (tmp_path / "other.mat").write_bytes(content)
    with pytest.raises(srsb.InputError, match="cannot be read as nyc-taxi"):
        srsb.taxi_panel(tmp_path / "other.mat")
