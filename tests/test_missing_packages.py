"""Only some features need openpyxl, pooch or tzdata, and a bare GPU machine has none of them."""

import sys
import zipfile
import zoneinfo

import pandas as pd
import pytest

import srsb_jax as srsb


@pytest.fixture(autouse=True)
def without_them(monkeypatch):
    for name in ("openpyxl", "pooch", "tzdata"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith("tzdata.")]:
        monkeypatch.delitem(sys.modules, name)
    zoneinfo.reset_tzpath([])
    zoneinfo.ZoneInfo.clear_cache()
    yield
    zoneinfo.reset_tzpath()


def test_a_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "sales.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(srsb.InputError, match=r"pip install openpyxl\. Or save the sheet as CSV"):
        srsb.read_panel(tmp_path / "sales.xlsx")


def test_a_download(monkeypatch):
    monkeypatch.delenv("SRSB_DATA", raising=False)
    with pytest.raises(srsb.InputError, match=r"pip install pooch.*SRSB_DATA"):
        srsb.taxi_panel()


def test_a_time_zone():
    events = pd.DataFrame({"geo": ["a", "b"], "time": "2025-01-01T10:00:00Z", "sales": 1})
    with pytest.raises(srsb.InputError, match="pip install tzdata"):
        srsb.read_panel(events, period_length="1d", timezone="Asia/Kathmandu")
    with pytest.raises(srsb.InputError, match="pip install tzdata"):
        srsb.read_panel(events.assign(time=pd.to_datetime(events.time)), period_length="1d")
