"""The generator of groups by random ranks, against enumeration."""

import itertools

import jax
import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.data.units import Strata
from srsb_jax.design.slots import slots_of
from srsb_jax.samplers.candidates.ranked import RankedGroups
from tests.helpers import assert_follows, assert_rate, rows


def candidates(arms, strata, count):
    """The complete ones' groups, the share that they are, and each place's cell."""
    stages = slots_of(srsb.Design(arms=arms), len(strata), Strata.of(np.array(list(strata)))).whole[0].with_pool()
    stage = jax.tree.map(lambda part: part[0], stages)
    pool = RankedGroups.of(stage.pool, stage.cells)
    words, complete = jax.jit(pool.__call__)(np.ones((count, 2), np.uint32), np.arange(count, dtype=np.uint32), None)
    return np.asarray(stage.pool.groups(words))[np.asarray(complete)], complete.mean(), stage.cells.argmax(1)


@pytest.mark.slow
@pytest.mark.parametrize(("arms", "strata"), [(3, "aaaaaaa"), (3, "aaabbbb"), (2, "aaabbbbb"), (4, "aaaaa")])
def test_every_split_is_equally_likely(arms, strata):
    groups, _, cells = candidates(arms, strata, 40_000)
    sizes = sorted(zip(cells, groups[0], strict=True))
    splits = [
        each
        for each in itertools.product(range(arms), repeat=len(strata))
        if sorted(zip(cells, each, strict=True)) == sizes
    ]
    assert_follows(rows(groups), dict.fromkeys(splits, 1 / len(splits)))


def test_many_units_get_exact_sizes_and_most_candidates_are_complete():
    groups, complete, cells = candidates(3, "a" * 300 + "b" * 723, 2000)
    for cell, size in enumerate((100, 241)):
        assert ((groups[:, cells == cell, None] == np.arange(3)).sum(1) == size).all()
    assert complete > 0.85
    for place in (0, 299, 300, 1022):
        assert_rate((groups[:, place] == 1).mean(), 1 / 3, len(groups))
