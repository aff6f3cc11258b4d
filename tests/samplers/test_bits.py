import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

from srsb_jax.errors import InputError
from srsb_jax.samplers.bits.threefry import threefry, uniform_index
from srsb_jax.samplers.seeds import derived_key, seed_key

word = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [  # from the test vectors of Random123
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(key, counter, answer):
    for function in (threefry, jax.jit(threefry)):
        assert tuple(np.concatenate(function(np.uint32([key]), *np.uint32(counter)))) == answer


@given(st.tuples(word, word), st.tuples(word, word))
def test_threefry_agrees_with_jax(key, counter):
    ours = np.concatenate(threefry(np.uint32([key]), *np.uint32(counter)))
    assert np.array_equal(ours, threefry_2x32(np.uint32(key), np.uint32(counter)))


def test_a_word_is_cut_into_equal_shares_and_a_remainder():
    share = (2**32 - 1) // 70_000
    edges = np.uint32([0, share - 1, share, 70_000 * share - 1, 70_000 * share, 2**32 - 1])
    assert np.minimum(uniform_index(edges, 70_000), 70_000).tolist() == [0, 0, 1, 69_999, 70_000, 70_000]


def test_seeds():
    for same in (np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert np.array_equal(seed_key(same), seed_key(7))
    keys = [
        seed_key(7),
        seed_key(2**32 + 7),
        derived_key(7, 1),
        derived_key(7, 2),
        seed_key(jax.random.key(7, impl="rbg")),
    ]
    assert len({tuple(key) for key in keys}) == len(keys)
    for bad in (-1, 0.5, None, True, "1", jax.random.split(jax.random.key(0))):
        with pytest.raises(InputError, match="seed"):
            seed_key(bad)
