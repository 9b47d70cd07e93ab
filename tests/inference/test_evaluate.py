"""Held-out values, against the truth of simulated cohorts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor

import fastcomp as fc
from fastcomp import study


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("design", [study.variable_accuracy, study.three_outcomes])
def test_every_policy_is_near_its_true_value(design, method):
    cohort = design(4000)
    X, treatment, outcomes = cohort.data
    units = np.array([1, -100, 1])[: outcomes.shape[1]]
    data = X, treatment, outcomes * units
    rule = fc.CompositeRule("constant", lower_is_better=1, chain_length=1000).fit(*data)
    found = fc.evaluate(rule, *data, method=method)
    policies = [rule.predict(X), *np.sign(cohort.contrasts.T), -1, 1, treatment]
    truth = [
        (outcomes + cohort.contrasts * ((a - treatment) / 2)[:, None]).mean(0) for a in policies
    ]
    assert (np.abs(found.outcomes - truth * units) < 3 * found.outcomes_se).all()
    assert_allclose(found.outcomes[-1], data[2].mean(axis=0))
    assert_allclose(found.value, found.outcomes @ (rule.weights_ * np.sign(units)))
    assert_allclose(found.gain, found.value - found.value[-1], atol=1e-12)
    assert found.gain[0] > 5 * found.gain_se[0]
    assert np.isnan(found.gain_percent).all()


def test_either_model_may_be_wrong_for_the_doubly_robust_value():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 1))
    treated = rng.random(6000) < 1 / (1 + np.exp(-X[:, 0]))
    data = X, treated, 2 * X + treated[:, None] * [1, -1] + rng.normal(size=(6000, 2))
    sound, blind = (
        fc.CompositeRule("constant", outcome_model=m).fit(*data) for m in (None, DummyRegressor())
    )
    all_treated = [
        fc.evaluate(rule, *data, propensity_model=propensity).outcomes[-2, 0]
        for rule, propensity in (
            (sound, DummyClassifier()),
            (blind, None),
            (blind, DummyClassifier()),
        )
    ]
    assert all_treated[:2] == pytest.approx([1, 1], abs=0.15) and all_treated[2] > 1.5


def test_percentages_clipping_and_labels():
    data = study.bipolar(500)
    rule = fc.CompositeRule("constant", lower_is_better=[0, 1]).fit(*data)
    found = fc.evaluate(rule, *data, clip=0.3)
    assert_allclose(found.gain_percent, 100 * found.gain / -found.value[-1])
    assert found.n_clipped > 0 and f"{found.n_clipped} of 500 patients were clipped" in str(found)
    assert found.to_frame().policy.tolist() == [
        "learned rule", "depression only", "mania only", "all none", "all SSRI", "standard care",
    ]  # fmt: skip


@pytest.mark.parametrize(
    "settings", [{"cv": 1}, {"cv": 999}, {"clip": 0.6}, {"method": "aipw"}, {"propensity_model": 1}]
)
def test_bad_settings_are_named(frames, quick, settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        fc.evaluate(quick(*frames), *frames, **settings)
