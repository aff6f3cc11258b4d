import json
import pickle
import warnings
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srsb_jax as srsb
from srsb_jax.design.slots import slots_of
from tests.helpers import assert_rate


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"acceptance": value}, "acceptance") for value in (0, -0.1, 1.5, np.nan, "0.1")),
        ({"acceptance": 0.1, "threshold": 1}, "only one"),
        ({"threshold": 0}, "positive"),
        ({"acceptance": 1e-12}, "swap"),
        ({"max_draws": 0}, "max_draws"),
        ({"sampler": "gibbs"}, "rejection, swap"),
        ({"balance": 3}, "Lags"),
        ({"blocked": "no"}, "blocked"),
        ({"distance": [[1, 2], [0, 1]]}, "symmetric"),
        ({"distance": [[1, 0], [0, -1]]}, "eigenvalue"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Design(**options)


def test_named_designs():
    for name in ("complete", "blocked-complete", "srsb", "blocked-srsb"):
        assert srsb.Design.named(name).name == name
    assert srsb.Design.named("srsb") == srsb.Design(acceptance=0.01, balance=srsb.Lags(outcomes=1, covariates=True))
    with pytest.raises(srsb.InputError, match=r"Unknown design 'best'.*blocked-srsb"):
        srsb.Design.named("best")


def test_designs_survive_json():
    design = srsb.Design(
        threshold=2, blocked=True, sampler="swap", distance=np.eye(2), balance=srsb.Lags(outcomes="all", delay=2)
    )
    assert srsb.Design.from_dict(json.loads(json.dumps(design.to_dict()))) == design
    with pytest.raises(srsb.InputError, match="function"):
        srsb.Design.from_dict(srsb.Design(balance=abs).to_dict())


@st.composite
def slot_counts(draw):
    slots = draw(st.integers(2, 20))
    cuts = draw(st.sets(st.integers(1, slots - 1), min_size=1, max_size=min(slots - 1, 3)))
    return np.diff([0, *sorted(cuts), slots])


@st.composite
def designs(draw):
    counts = draw(slot_counts())
    delay = draw(st.integers(0, 3))
    options = {
        "blocked": st.booleans(),
        "max_draws": st.none() | st.integers(1, 10**6),
        "first_period": st.sampled_from(["rerandomize", "complete"]),
        "hold": st.integers(1, 9),
        "arms": st.sampled_from([len(counts), tuple("abcd"[: len(counts)])]),
        "balance": st.sampled_from(
            [None, srsb.Lags(outcomes=3, delay=delay), srsb.Lags(outcomes=14, season=7), srsb.Forecast(delay=delay)]
        ),
        draw(st.sampled_from(["acceptance", "threshold"])): st.floats(1e-5, 1),
    }
    if len(counts) == 2 and counts[0] == counts[1]:
        options |= {"sampler": st.sampled_from(["swap", "rejection"]), "distance": st.just("euclidean")}
    shares = np.round(counts / counts.sum(), draw(st.sampled_from([4, 17])))
    return srsb.Design(shares=shares, **draw(st.fixed_dictionaries(options))), counts


@settings(max_examples=300)
@given(designs())
def test_any_design_survives_copying_and_storing_and_has_its_shares(case):
    design, counts = case
    shares = counts / counts.sum()
    with warnings.catch_warnings(action="error"):
        assert replace(design) == design == pickle.loads(pickle.dumps(design))
        assert srsb.Design.from_dict(json.loads(json.dumps(design.to_dict()))) == design
    assert design.arm_shares == design.unbalanced().arm_shares == pytest.approx(shares, abs=1e-15)
    if not design.halves:
        slots = slots_of(replace(design, blocked=False), 20 * counts.sum(), None)
        assert np.bincount(slots.arms[0]) / slots.number == pytest.approx(shares)


@pytest.mark.slow
@settings(max_examples=4)
@given(designs(), st.integers(0, 2))
def test_any_design_is_reopened_and_drawn_as_stated(tmp_path_factory, case, extra):
    design, counts = case
    shares = counts / counts.sum()
    market = srsb.populations.marketplace(400 + extra, 21)
    path = tmp_path_factory.mktemp("design") / "trial.srsb"
    design = replace(design, max_draws=5, balance=srsb.Lags())
    srsb.Experiment.start(path, market, periods=design.hold + 1, design=design)
    sizes = np.bincount(srsb.Experiment(path).assign().treatment)
    assert np.abs(sizes - len(market.units) * shares).max() <= 1
    assert srsb.Experiment(path).design == design


def test_every_allowed_fraction_is_kept():
    for share in {Fraction(part, whole) for whole in range(2, 21) for part in range(1, whole)}:
        assert srsb.Design(shares=(float(1 - share), float(share))).arm_shares[1] == float(share)


@pytest.mark.parametrize(
    ("share", "slots"), [(0.01, 100), (0.02, 50), (0.025, 40), (0.03, 100), (0.96, 25), (0.49, 100)]
)
def test_small_and_fine_shares_are_kept(share, slots):
    with warnings.catch_warnings(action="error"):
        design = srsb.Design(shares=(1 - share, share))
    assert design.shares[1] == share
    assert slots_of(design, 1000, None).number == slots


@given(st.floats(0.01, 0.99))
def test_a_share_is_rounded_once_and_by_little(share):
    with warnings.catch_warnings(action="ignore"), suppress(srsb.InputError):
        design = srsb.Design(shares=(1 - share, share))
        assert abs(design.arm_shares[1] - share) < 0.0056
        assert replace(design) == design


def test_one_part_in_up_to_100_survives_being_printed_in_a_command():
    for slots in range(23, 101):
        printed = [float(f"{share:.4g}") for share in (1 - 1 / slots, 1 / slots)]
        assert srsb.Design(shares=printed).shares[1] == 1 / slots


def test_a_share_below_one_percent_is_refused():
    with pytest.raises(srsb.InputError, match=r"at least 0\.01"):
        srsb.Design(shares=(0.995, 0.005))


def test_other_shares_are_the_nearest_fraction_with_a_note():
    with pytest.warns(srsb.SrsbWarning, match="as 2/3, 1/3"):
        assert srsb.Design(shares=(0.67, 0.33)).shares == (2 / 3, 1 / 3)
    with pytest.warns(srsb.SrsbWarning, match="as 17/18, 1/18"):
        srsb.Design(shares=(0.944 - 0.001, 0.057))


def test_five_percent_are_treated_and_analyzed():
    design = srsb.Design.named("complete", shares=(0.95, 0.05))
    arms = srsb.draw(design, np.zeros((1000, 1)), size=400).assignment
    assert set(arms.sum(1)) == {50}
    assert_rate(arms[:, :20].mean(), 0.05, 8000)
    panel = srsb.Panel(np.random.default_rng(0).normal(size=(1000, 6)), arms[:6].T)
    with pytest.raises(srsb.InputError, match=r"shares=\(0\.95,0\.05\)"):
        srsb.analyze(panel, "complete")
    differences = [y[w == 1].mean() - y[w == 0].mean() for y, w in zip(panel.outcomes.T, arms, strict=False)]
    assert srsb.analyze(panel, design, draws=9).estimate == pytest.approx(np.mean(differences))
    half_a_percent = np.random.default_rng(0).permuted(np.tile(np.arange(1000) < 5, (6, 1)), axis=1)
    with pytest.raises(srsb.InputError, match="About 5 of 1000 units are treated in every period"):
        srsb.analyze(srsb.Panel(panel.outcomes, half_a_percent.T), "complete")
