import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from srsb_jax.sampling.scoring import distances, tabulate

from srsb_jax.sampling import candidates
from srsb_jax.sampling.bits import unpack
from tests import reference
from tests.helpers import ALARM, assert_follows, rows


def sample(size, units, count):
    numbers = np.arange(count, dtype=np.uint32)[None]
    words, complete = jax.jit(
        lambda: candidates.random_halves(jnp.uint32([[1, 2]]), numbers, jnp.int32([size]), units)
    )()
    return np.asarray(unpack(words[:, 0].T, units))[np.asarray(complete[0])].astype(int)


@pytest.mark.parametrize(("sweep_up_to", "short_up_to"), [(10, 10), (0, 10), (0, 0)])
@pytest.mark.parametrize(("size", "units"), [(10, 10), (9, 10)])
def test_every_way_of_striking_is_uniform(monkeypatch, sweep_up_to, short_up_to, size, units):
    monkeypatch.setattr(candidates, "_SWEEP_UNITS", sweep_up_to)
    monkeypatch.setattr(candidates, "_SHORT_UNITS", short_up_to)
    monkeypatch.setattr(candidates, "_SEVERAL_UNITS", short_up_to)
    halves = [(*half, *[0] * (units - size)) for half in reference.halves(size).tolist() if sum(half) == 5]
    assert_follows(rows(sample(size, units, 100_000)), dict.fromkeys(halves, 1 / len(halves)))


@pytest.mark.parametrize("units", [64, 401, 1000, 2100])
def test_no_unit_and_no_word_is_special(units):
    halves = sample(units, units, 20_000)
    half, count = (units + 1) // 2, len(halves)
    assert count > 14_000
    assert (halves.sum(1) == half).all()
    share = half / units
    spread = np.square(halves.mean(0) - share).sum() * count / (share * (1 - share)) * (units - 1) / units
    assert stats.chi2.sf(spread, units - 1) > ALARM
    for group in (np.arange(32), np.arange(0, units, 32), np.arange(units - 20, units)):
        law = stats.hypergeom(units, half, len(group))
        assert_follows(halves[:, group].sum(1).tolist(), {k: law.pmf(k) for k in range(len(group) + 1)})


@pytest.mark.parametrize("by_product", [False, True])
def test_scoring_is_the_squared_sum(by_product):
    random = np.random.default_rng(0)
    words, loadings = random.integers(2**32, size=(19, 2, 5), dtype=np.uint32), random.uniform(-2, 2, (2, 3, 608))
    bits = np.unpackbits(words.transpose(1, 2, 0).copy().view(np.uint8), axis=-1, bitorder="little")
    expected = np.square(np.einsum("lcn,ldn->lcd", bits, loadings)).sum(-1)
    score = jax.jit(
        lambda: distances(
            jnp.asarray(words), tabulate(jnp.asarray(loadings), by_product=by_product), by_product=by_product
        )
    )
    assert np.allclose(score(), expected, rtol=1e-4)
