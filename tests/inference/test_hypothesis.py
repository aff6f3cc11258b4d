"""Margins and one-sided questions, against SciPy's one-sample t test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from tests.helpers import experiments

HYPOTHESES = st.builds(
    srsb.Hypothesis,
    effect=st.floats(-1, 3),
    alternative=st.sampled_from(["two-sided", "greater", "less"]),
    level=st.floats(0.6, 0.995),
)


@pytest.fixture(scope="module")
def panel():
    return experiments(srsb.populations.autoregressive(45, 21), "complete")[0]


@pytest.fixture(scope="module")
def results(panel):
    return srsb.analyze(panel, "complete"), srsb.analyze(panel, "complete", horizon=40)


@given(hypothesis=HYPOTHESES)
def test_the_verdict_and_its_interval_are_those_of_the_t_test(results, hypothesis):
    test = stats.ttest_1samp(results[0].period_estimates, hypothesis.effect, alternative=hypothesis.alternative)
    verdict = results[0].verdict_on(hypothesis)
    assert verdict.interval == pytest.approx(tuple(test.confidence_interval(hypothesis.level)))
    assert results[0].series.p_value(hypothesis) == pytest.approx(test.pvalue)
    assert verdict.significant == (test.pvalue <= 1 - hypothesis.level)


@given(hypothesis=HYPOTHESES)
def test_at_an_early_look_it_is_stricter_and_agrees_with_its_p_value(results, hypothesis):
    fixed, early = (result.verdict_on(hypothesis) for result in results)
    assert early.kind == "sequential"
    assert early.interval[0] <= fixed.interval[0] and fixed.interval[1] <= early.interval[1]
    assert np.isinf(early.interval).tolist() == np.isinf(fixed.interval).tolist()
    assert early.significant == (results[1].series.p_value(hypothesis) < 1 - hypothesis.level)


def test_the_usual_hypothesis_gives_the_usual_verdict(results):
    for result in results:
        np.testing.assert_equal(result.verdict_on(srsb.Hypothesis()), result.verdict)


def test_an_exact_verdict_is_not_replaced_by_the_t_test_s(panel):
    with pytest.raises(srsb.InputError, match="Call randomization_test"):
        srsb.analyze(panel, "complete", method="randomization", draws=19).verdict_on(srsb.Hypothesis(effect=1))
    with pytest.raises(srsb.InputError, match="Unknown alternative 'above'"):
        srsb.Hypothesis(alternative="above")
