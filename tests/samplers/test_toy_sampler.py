"""A sampler of one's own. The class is the recipe in docs/extending.md."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


def test_it_has_the_law_of_the_best_of_so_many():
    drawn = srsb.draw(srsb.Design(sampler=BestOf(3)), VARIABLES, size=20_000)
    assert_follows(rows(drawn.assignment), reference.law(VARIABLES, 1e-9, 3))


@pytest.mark.parametrize("options", [{}, {"blocked": True, "arms": 3}])
@pytest.mark.slow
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
