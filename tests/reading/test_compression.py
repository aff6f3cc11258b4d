import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.reading.formats import sources

TABLE = b"geo,day,sales\na,1,1\na,2,2\nb,1,3\nb,2,4\n"
LIMIT = 2**23


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("table.csv", content)
    return packed.getvalue()


def digits(size):
    return np.random.default_rng(0).integers(48, 58, size, np.uint8).tobytes()


@pytest.mark.parametrize("level", range(1, 10))
@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lambda content, level: lzma.compress(content, preset=level // 2)]
)
def test_every_level_is_recognized(tmp_path, pack, level):
    (tmp_path / "table").write_bytes(pack(TABLE, level))
    assert srsb.read_panel(tmp_path / "table").outcomes.tolist() == [[1, 2], [3, 4]]


def test_another_kind_of_archive_is_named(tmp_path):
    (tmp_path / "table").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(50))
    with pytest.raises(srsb.InputError, match="Zstandard"):
        srsb.read_panel(tmp_path / "table")


@pytest.mark.parametrize(
    "pack",
    [lambda content: gzip.compress(content, 1), lambda content: gzip.compress(content[: LIMIT // 10], 1) * 11, zipped],
)
def test_a_file_beyond_the_limit_is_refused_in_little_memory(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(sources, "MOST_BYTES", LIMIT)
    (tmp_path / "table").write_bytes(pack(digits(LIMIT * 11 // 10)))
    read_panel = srsb.read_panel
    tracemalloc.start()
    try:
        with pytest.raises(srsb.InputError, match="Aggregate it"):
            read_panel(tmp_path / "table")
        assert tracemalloc.get_traced_memory()[1] < LIMIT / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_that_just_fits_is_read_whole(monkeypatch, pack):
    content = b"geo,day,sales\n" + b"".join(b"%d,%d,%d\n" % (row // 50, row % 50, row) for row in range(1000))
    monkeypatch.setattr(sources, "MOST_BYTES", len(content))
    assert srsb.read_panel(io.BytesIO(pack(content))).outcomes.ravel().tolist() == list(range(1000))
    with pytest.raises(srsb.InputError, match="Aggregate it"):
        srsb.read_panel(io.BytesIO(pack(content + b"\n")))
