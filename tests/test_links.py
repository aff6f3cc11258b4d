import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from srsb_jax.computing.links import Links


@settings(max_examples=8)
@given(st.lists(st.integers(0, 5), min_size=19, max_size=19))
def test_both_ways_to_add_give_each_target_its_sum(targets):
    """Whole numbers, so that the order of the additions cannot matter. Target 6 has no link."""
    values = np.random.default_rng(0).integers(-99, 99, (19, 3)).astype(np.float32)
    expected = np.zeros((7, 3))
    np.add.at(expected, targets, values)
    links = Links.of(np.arange(19), np.array(targets))
    assert np.array_equal(links.sums(values, 7), expected)
    assert np.array_equal(links.by_doubling(values[links.sources], 7), expected)
