import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from scipy import stats

import srsb_jax as srsb
from srsb_jax.samplers.bits.indexing import flagged_first, running_count
from srsb_jax.samplers.bits.packing import unpack
from srsb_jax.samplers.candidates import halves
from tests import reference
from tests.helpers import ALARM, ROOT, assert_follows, rows


def sample(size, units, count):
    keys, numbers = np.uint32([[1, 2]] * count), np.arange(count, dtype=np.uint32)
    words, complete = jax.jit(lambda *x: halves.UniformHalves(units)(*x))(keys, numbers, np.full(count, size, np.int32))
    return np.asarray(unpack(words, units))[np.asarray(complete)].astype(int)


@pytest.mark.parametrize(("paired_up_to", "short_up_to"), [(10, 10), (0, 10), (0, 0)])
@pytest.mark.parametrize(("size", "units"), [(10, 10), (9, 10)])
def test_every_way_of_striking_is_uniform(monkeypatch, paired_up_to, short_up_to, size, units):
    monkeypatch.setattr(halves, "_PAIRED_UNITS", paired_up_to)
    monkeypatch.setattr(halves, "_SHORT_UNITS", short_up_to)
    monkeypatch.setattr(halves, "_SEVERAL_UNITS", short_up_to)
    splits = [(*half, *[0] * (units - size)) for half in reference.halves(size).tolist() if sum(half) == 5]
    assert_follows(rows(sample(size, units, 100_000)), dict.fromkeys(splits, 1 / len(splits)))


@pytest.mark.slow
@pytest.mark.parametrize("units", [64, 401, 1000, 2100])
def test_no_unit_and_no_word_is_special(units):
    splits = sample(units, units, 20_000)
    half, count = (units + 1) // 2, len(splits)
    assert count > 14_000
    assert (splits.sum(1) == half).all()
    share = half / units
    spread = np.square(splits.mean(0) - share).sum() * count / (share * (1 - share)) * (units - 1) / units
    assert stats.chi2.sf(spread, units - 1) > ALARM
    for group in (np.arange(32), np.arange(0, units, 32), np.arange(units - 20, units)):
        law = stats.hypergeom(units, half, len(group))
        assert_follows(splits[:, group].sum(1).tolist(), {k: law.pmf(k) for k in range(len(group) + 1)})


@pytest.mark.slow
def test_a_single_draw_is_the_one_that_stored_experiments_hold():
    """The fixture has the number of draws and the treated among the last 40 units, from commit 74d73ec."""
    swap = srsb.Design(sampler="swap", acceptance=1e-3)
    for case, expected in json.loads((ROOT / "tests" / "fixtures" / "draws-sampler-1.json").read_text()).items():
        name, unit = case.split()[0], np.arange(int(case.split()[1]))
        design = {"srsb": "srsb", "blocked": "blocked-srsb", "swap": swap}[name]
        previous = unit % 2 if name == "blocked" else None
        one = srsb.draw(design, np.c_[unit**2 % 101, unit**3 % 103], previous, seed=len(unit), independent=True)
        assert [one.draws, np.flatnonzero(one.assignment[-40:]).tolist()] == expected, case


@given(arrays(bool, (3, 70)))
def test_counting_and_compacting_flags(flags):
    assert np.array_equal(jax.jit(running_count)(flags), flags.cumsum(1))
    first = jax.jit(flagged_first, static_argnums=2)(flags, np.tile(np.arange(70, dtype=np.int32), (3, 1)), 20)
    assert [row[row < 70].tolist() for row in np.asarray(first)] == [np.flatnonzero(row)[:20].tolist() for row in flags]
