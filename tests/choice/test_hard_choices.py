"""Weights that vary strongly, effects that a habit absorbs, and advice that must lead somewhere."""

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc
from fastcomp.study import logit_clinicians

EQUAL = {0: 1, 1: 1}


def opposed(seed):
    """One outcome's gain is the other's loss, so constant weights explain nothing."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 3))
    gain = 2 * X[:, 0] * (2 * expit(2 * X[:, 1]) - 1)
    arms = rng.logistic(size=3000) < 1.5 * gain
    return (X, arms, np.outer(2 * X[:, 0] * arms, [1, -1]) + rng.normal(size=(3000, 2))), gain


def test_varying_weights_are_found_where_constant_ones_see_nothing():
    for seed in range(15):
        data, gain = opposed(seed)
        rule = fc.LogitRule([1]).fit(*data)
        assert np.mean(rule.predict(data[0]) != (gain > 0)) < 0.1 and not codes(rule)
    low, high = fc.bootstrap(rule, *data, n_draws=39).interval("theta")
    assert 1 < low[0, 1] < 2 < high[0, 1] < 5
    assert "other_grounds" not in fc.diagnose(rule, *data).codes


def test_the_papers_prior_says_that_the_last_outcome_is_special():
    data = fc.study.three_outcomes(200).data
    assert "outcome_order" in codes(fc.CompositeRule([0], chain_length=200).fit(*data))


def priced(noise):
    """Clinicians pay 30,000 for a year, and each arm has a list price."""
    rng = np.random.default_rng(0)
    X, prices = rng.normal(size=(3000, 3)), np.array([100.0, 2000, 5000])
    years = np.column_stack([0 * X[:, 0], 0.07 + 0.1 * X[:, 0], 0.17 + 0.1 * X[:, 1]])
    arms = ((30_000 * years - prices) / 2500 + rng.gumbel(size=years.shape)).argmax(axis=1)
    outcomes = {
        "years": rng.normal(years[np.arange(3000), arms], 0.2),
        "cost": rng.normal(prices[arms], noise),
    }
    return X, arms, outcomes


@pytest.mark.parametrize("model", [None, "pooled"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_list_price_needs_no_habit(noise, model):
    data = priced(noise)
    with warns("weights_unidentified", "'cost'.*habit=None"):
        rule = fc.LogitRule(lower_is_better="cost", outcome_model=model).fit(*data)
    assert fc.bootstrap(rule, *data, n_draws=19).exchange_rate("years", "cost") == (0, np.inf)
    rule.set_params(habit=None).fit(*data)
    low, high = fc.bootstrap(rule, *data, n_draws=19).exchange_rate("years", "cost")
    assert 20_000 < low < 30_000 < high < 45_000


def test_a_list_price_is_no_rare_event():
    X, arms, outcomes = priced(0)
    data = X[arms < 2], arms[arms < 2], pd.DataFrame(outcomes)[arms < 2]
    rule = fc.LogitRule(EQUAL).fit(*data)
    assert "few_events" not in codes(rule)
    assert_allclose(
        fc.evaluate(rule, *data, n_repeats=1).effects.to_frame().iloc[1, 2:4].tolist(),
        [1900, 0],
        atol=1e-6,
    )


def test_many_equal_arms_overlap():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 2))
    assert "poor_overlap" not in codes(
        fc.LogitRule(EQUAL).fit(X, np.arange(5000) % 25, X + rng.normal(size=X.shape))
    )


def test_a_verdict_needs_a_clear_habit():
    def verdicts(*design):
        rules = (
            fc.LogitRule().fit(*logit_clinicians(2000, *design, seed).data) for seed in range(10)
        )
        return sum("-used" in rule.summary() for rule in rules)

    assert (
        verdicts("habit", 0.5) == 10
        and verdicts("hesitant", 10) == verdicts("other grounds", 0.5) == 0
    )


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_when_nothing_fits_neither_estimator_points_to_the_other(estimator):
    data = logit_clinicians(2000, "other grounds").data
    found = fc.diagnose(estimator("constant").fit(*data), *data)
    assert not {"logit_model_better", "paper_model_better"} & set(found.codes)
    assert str(found).count("No model of the outcomes explains") == 1
    assert str(found).index("Caution") < str(found).index("log-likelihood")


def test_a_model_that_cannot_be_compared_is_said_to_be_missing():
    X, arms, outcomes = logit_clinicians(600, n_arms=3).data
    X = np.hstack([X, np.random.default_rng(0).normal(size=(600, 3))])
    kept = (arms < 2) | (np.cumsum(arms == 2) <= 10)
    data = X[kept], arms[kept], outcomes[kept]
    diagnosis = fc.diagnose(fc.LogitRule(outcome_model="linear").fit(*data), *data)
    assert "unconverged" in diagnosis.codes
    assert "held-out log-likelihood, logit model" not in diagnosis.figures


@pytest.mark.parametrize("arms", [2, 3])
def test_the_value_is_covered_where_nothing_works(arms):
    hits = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(600, 9)), rng.integers(0, arms, 600), rng.normal(size=(600, 2))
        draws = fc.bootstrap(fc.LogitRule(EQUAL).fit(*data), *data, n_draws=59)
        hits += np.prod(draws.interval("value")) < 0
    assert hits >= 17
    assert "noisy_coefficients" in codes(draws)


def test_limits_come_before_any_work(monkeypatch):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(300, 64)), np.arange(300) % 2, rng.normal(size=(300, 50))
    with pytest.raises(ValueError, match='6,500 coefficients.*outcome_model="linear"'):
        fc.LogitRule().fit(*data)
    rule = fc.LogitRule(outcome_model="linear").fit(*data)
    assert "weights_unidentified" in codes(rule)
    with pytest.raises(ValueError, match="6,500 coefficients.*6,400"):
        fc.bootstrap(rule, *data)
    monkeypatch.setattr("fastcomp._nuisance.outcomes.basis.orthonormalise", None)
    with pytest.raises(ValueError, match="50 arms and 101 terms"):
        fc.LogitRule().fit(
            rng.normal(size=(500, 100)), np.arange(500) % 50, rng.normal(size=(500, 2))
        )
