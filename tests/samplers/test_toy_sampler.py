"""A sampler of one's own. The class is the recipe in docs/extending.md."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from tests import reference
from tests.helpers import ERRORS, assert_follows, long_table, rows


@dataclass(frozen=True)
class BestOf(srsb.Sampler):
    """The most balanced of a few candidates, whatever the threshold."""

    candidates: int = 8

    name = "best-of"

    def draw_limit(self, acceptance):
        return self.candidates

    def choose(self, distance_of, threshold, max_draws):
        distances = jax.vmap(distance_of)(jnp.arange(self.candidates))
        return distances.argmin(), self.candidates


VARIABLES = np.random.default_rng(1).normal(size=(8, 2))
POPULATION = srsb.populations.autoregressive(45, 4)


@pytest.mark.slow
@pytest.mark.repeated
def test_it_has_the_law_of_the_best_of_so_many():
    drawn = srsb.draw(srsb.Design(sampler=BestOf(3)), VARIABLES, size=20_000)
    assert_follows(rows(drawn.assignment), reference.law(VARIABLES, 1e-9, 3))


@pytest.mark.parametrize("options", [{}, {"blocked": True, "arms": 3}])
@pytest.mark.slow
@pytest.mark.repeated
def test_it_runs_through_simulate_and_analyze(options):
    design = srsb.Design(sampler=BestOf(), acceptance=0.5, **options)
    run = srsb.simulate(POPULATION, design, replications=256, keep_paths=True)
    assert abs(run.bias) < ERRORS * run.bias_mc_error
    assert run.rmse < 0.9 * srsb.simulate(POPULATION, design.unbalanced(), replications=256).rmse
    result = srsb.analyze(POPULATION.panel(run.assignments[0]), design, method="randomization", draws=99)
    assert result.estimate == pytest.approx(run.estimates[0], rel=1e-5)
    assert result.null_distribution.std() == pytest.approx(run.rmse, rel=0.5)


WORST = False


@pytest.mark.slow
def test_an_edit_to_what_it_reads_takes_effect(monkeypatch):
    class Switchable(BestOf):
        def choose(self, distance_of, threshold, max_draws):
            distances = jax.vmap(distance_of)(jnp.arange(self.candidates))
            return distances.argmax() if WORST else distances.argmin(), self.candidates

    design = srsb.Design(sampler=Switchable())
    best = srsb.draw(design, VARIABLES).distance
    monkeypatch.setitem(globals(), "WORST", True)
    assert srsb.draw(design, VARIABLES).distance > best


def test_a_live_experiment_refuses_it_at_the_start(tmp_path):
    history = long_table(srsb.populations.marketplace(12, 3))
    with pytest.raises(srsb.InputError, match="sampler of your own cannot be stored"):
        srsb.Experiment.start(tmp_path / "e.srsb", history, periods=3, design=srsb.Design(sampler=BestOf()))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_its_runs_go_by_its_name():
    design = srsb.Design(sampler=BestOf(), blocked=True)
    result = srsb.compare(POPULATION, [design], replications=4)
    assert list(result.runs) == ["blocked-best-of"]
    assert result.runs["blocked-srsb"].summary().startswith("blocked-best-of, 4 replications")
    assert repr(srsb.kernel(design)) == "Kernel(blocked-best-of)"


@dataclass(frozen=True)
class Closest(srsb.Sampler):
    """A whole search, with public names alone: of 24 candidates, the complete one with the least distance."""

    def search(self, pool: srsb.Pool, problems: srsb.Problems, max_draws, workload: srsb.Workload):
        def candidate(number):
            words, complete = pool(problems.keys, jnp.full(len(problems.keys), number), problems.sizes[:, 0])
            return words[:, None], jnp.where(complete[:, None], problems.distances(pool, words[:, None]), jnp.inf)

        words, distances = jax.lax.map(candidate, jnp.arange(24, dtype=jnp.uint32))
        best = jnp.take_along_axis(words, distances.argmin(0)[None, ..., None], 0)[0]
        return srsb.Splits(best, distances.min(0) < problems.thresholds, jnp.isfinite(distances).sum(0))


def test_a_whole_search_can_be_written_with_public_names():
    drawn = srsb.draw(srsb.Design(sampler=Closest(), acceptance=0.3), VARIABLES, size=512)
    assert (drawn.assignment.sum(1) == 4).all()
    # The best of about 20 candidates is among the best 30% in all but 0.7**20 of the draws.
    assert drawn.accepted.mean() > 0.98
    assert ((drawn.distance < stats.chi2.ppf(0.3, 2)) == drawn.accepted).all()
