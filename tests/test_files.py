"""Writing files, the experiment's database and the download, where the machine is not as expected."""

import csv
import http.server
import io
import os
import sqlite3
import stat
import threading
from contextlib import closing
from pathlib import PureWindowsPath

import jax
import pytest

import srsb_jax as srsb
from srsb_jax.cli.output import print_data
from srsb_jax.live import drawing
from srsb_jax.live.store import database, record
from srsb_jax.output.files import write_whole
from srsb_jax.output.spreadsheets import to_csv
from srsb_jax.studies import panels
from tests.helpers import python
from tests.live.driving import advance, start


def test_a_link_is_followed_and_permissions_stay(tmp_path):
    target, link = tmp_path / "target.csv", tmp_path / "link.csv"
    target.write_text("stale")
    target.chmod(0o640)
    link.symlink_to(target)
    write_whole(link, b"fresh")
    assert link.is_symlink()
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("fresh", 0o640)


def test_a_folder_that_cannot_be_synced(tmp_path, monkeypatch):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError("not supported")

    monkeypatch.setattr(os, "fsync", files_only)
    write_whole(tmp_path / "out.csv", b"there")
    assert (tmp_path / "out.csv").read_text() == "there"


def test_an_experiment_is_private_and_works_in_wal_mode(tmp_path):
    experiment = start(tmp_path / "test.srsb")
    assert stat.S_IMODE(experiment.path.stat().st_mode) == 0o600
    with closing(sqlite3.connect(experiment.path, isolation_level=None)) as browser:
        browser.executescript("PRAGMA journal_mode = WAL; CREATE TABLE own AS SELECT zeroblob(100000)")
        assert advance(experiment, 2).verify().ok
    with database.transaction(experiment.path) as connection:
        assert connection.execute("PRAGMA fullfsync").fetchone() == (1,)


def test_a_network_path_has_no_host_in_its_address(tmp_path):
    assert database.address(PureWindowsPath(r"\\server\share\a b.srsb")) == "file:////server/share/a%20b.srsb"
    assert database.address(PureWindowsPath(r"C:\test.srsb")) == "file:///C:/test.srsb"


def test_a_wait_for_a_lock_is_announced_and_explained(tmp_path, monkeypatch):
    experiment = start(tmp_path / "test.srsb")
    monkeypatch.setattr(database, "_SECONDS_OF_SILENCE", 0)
    with closing(sqlite3.connect(experiment.path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with monkeypatch.context() as hasty, pytest.raises(OSError, match="locked by another program"):
            hasty.setattr(database, "_SECONDS_TO_WAIT", 0)
            experiment.status()
        monkeypatch.setattr(database, "warn", lambda messages: (heard.extend(messages), other.execute("COMMIT")))
        heard = []
        assert experiment.assign().new
    assert "Waiting for another program" in heard[0]


def test_a_candidate_on_the_threshold_is_no_edit(tmp_path):
    with jax.enable_x64(True):
        distance = start(tmp_path / "probe.srsb", design=srsb.Design(threshold=0.01)).assign().distance
        experiment = start(tmp_path / "test.srsb", design=srsb.Design(threshold=distance * (1 + 1e-12)))
        other = start(tmp_path / "other.srsb", design=srsb.Design(threshold=distance * (1 - 1e-12)))
        assert (experiment.assign().treatment != other.assign().treatment).any()
    same = []
    for each in (experiment, other):
        assert each.verify().ok
        with record.Record.open(each.path) as stored:
            same.append((drawing.draw_period(stored, 0)[0] == stored.assignment(0).treatment).all())
    assert not all(same)


class Forbidding(http.server.BaseHTTPRequestHandler):
    timeout = 1

    def do_GET(self):
        self.send_error(403)


@pytest.mark.parametrize(
    ("scheme", "folder", "cause"),
    [("http", "cache", "HTTP 403"), ("https", "cache", "TLS"), ("http", "file/cache", "cannot be written to")],
)
def test_a_failed_download_names_its_cause(tmp_path, monkeypatch, scheme, folder, cause):
    (tmp_path / "file").touch()
    for name in ("SRSB_OFFLINE", "SRSB_DATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / folder)
    with http.server.HTTPServer(("127.0.0.1", 0), Forbidding) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(panels, "PENN_URL", f"{scheme}://127.0.0.1:{server.server_port}/PENN.csv")
        try:
            with pytest.raises(srsb.InputError, match=cause):
                srsb.penn_panel()
        finally:
            server.shutdown()


@pytest.mark.skipif(os.name != "posix", reason="it asks whether a process lives")
def test_a_killed_writer_s_draft_is_removed_and_a_living_one_s_is_kept(tmp_path):
    dead = python("-c", "import os; print(os.getpid())").stdout.strip()
    kept = [f".run[1].npz.{os.getppid()}.part", ".run[1].npz.mine.part", f".other.npz.{dead}.part"]
    for name in (*kept, f".run[1].npz.{dead}.part"):
        (tmp_path / name).touch()
    write_whole(tmp_path / "run[1].npz", b"done")
    assert {path.name for path in tmp_path.iterdir()} == {*kept, "run[1].npz"}


@pytest.mark.parametrize("mark", ["\r", "\n", "\r\n", ";", "\t", ",", "\u2028", '"'])
def test_a_name_stays_in_one_cell(mark):
    text = to_csv(["geo", "sales"], [[f"North{mark}=1+1", 1.5], ["=2", None]])
    assert text.startswith('geo,sales\n"North')
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows[1:] == [[f"North{mark}=1+1", "1.5"], ["'=2", ""]]


@pytest.mark.parametrize(("is_terminal", "shown"), [(True, b"a\\x1b[2J\n"), (False, b"a\x1b[2J\n")])
def test_only_a_terminal_has_control_characters_spelled_out(capsysbinary, monkeypatch, is_terminal, shown):
    monkeypatch.setattr("sys.stdout.isatty", lambda: is_terminal)
    print_data("a\x1b[2J\n")
    assert capsysbinary.readouterr().out == shown
