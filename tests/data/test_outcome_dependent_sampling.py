"""Cases that were oversampled count in full, as they do in a weighted regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from findings import codes
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy.special import expit

import fastcomp as fc

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


def sample(incidence, odds_ratio=0.5, seed=0):
    """Return 600 cases and 1,200 controls, and their weights."""
    stream = np.random.default_rng(seed)
    risk = stream.normal(size=200_000)
    arms = 1 * (stream.random(len(risk)) < expit(0.5 * risk))
    chances = expit(np.log(incidence) + 0.6 * risk) * np.where(arms, odds_ratio, 1)
    strata = (chances, 600), (1 - chances, 1200)
    rows = np.concatenate([stream.choice(len(risk), n, p=x / x.sum()) for x, n in strata])
    weights = np.repeat([x.sum() / n for x, n in strata], [600, 1200])
    outcomes = {"event": np.repeat([1.0, 0], [600, 1200]), "cost": stream.normal(arms[rows])}
    return ({"risk": risk[rows]}, arms[rows], outcomes), weights


def fit(data, weights, incidence, **settings):
    utility = {"event": 2 / incidence, "cost": 1}
    rule = fc.LogitRule(utility, lower_is_better=list(utility), **settings)
    return rule.fit(*data, sample_weight=weights)


def weighted_logit(data, weights):
    terms = np.column_stack([np.ones(len(weights)), data[1], data[0]["risk"]])
    model = sm.GLM(data[2]["event"], terms, sm.families.Binomial(), var_weights=weights)
    return model.fit(cov_type="HC0")


@pytest.mark.parametrize("incidence", [0.02, 1e-3, 1e-5])
@pytest.mark.parametrize("model", [None, "pooled"])
def test_the_odds_ratio_is_a_weighted_logistic_regressions(incidence, model):
    data, weights = sample(incidence)
    rule, rival = fit(data, weights, incidence, outcome_model=model), weighted_logit(data, weights)
    found = rule.effects_.to_frame().iloc[0][["effect", "low", "high"]].astype(float)
    assert_allclose(np.log(found), [rival.params[1], *rival.conf_int()[1]], atol=0.05)
    assert np.average(rule.predict(data[0]), weights=weights) == pytest.approx(0.5, abs=0.2)
    assert not codes(rule)


@pytest.mark.parametrize("model", [None, "linear"])
def test_the_risk_ratios_interval_is_nearly_as_narrow(model):
    data, weights = sample(1e-4)
    rule = fit(data, weights, 1e-4, outcome_model=model)
    row = fc.evaluate(rule, *data, sample_weight=weights, n_repeats=1).effects.to_frame().iloc[0]
    low, high = np.log([row["ratio low"], row["ratio high"]])
    assert low < np.log(0.5) < high
    assert high - low < 1.3 * np.ptp(weighted_logit(data, weights).conf_int()[1])


def test_the_bootstrap_is_sure_of_those_at_high_risk():
    data, weights = sample(1e-4)
    draws = fc.bootstrap(fit(data, weights, 1e-4), *data, sample_weight=weights, n_draws=99)
    assert (draws.chance_best({"risk": [-1.5, 1.5]}).diagonal() > 0.9).all()


def test_an_arm_without_cases_has_a_bound_near_zero():
    data, weights = sample(1e-4, odds_ratio=0)
    assert fit(data, weights, 1e-4).effects_.to_frame().high[0] < 0.01


def test_events_that_miss_the_heavy_rows_by_chance_are_not_taken_for_cases():
    X, arms = np.random.default_rng(0).normal(size=(1000, 1)), np.arange(1000) % 2
    weights = np.where(np.arange(1000) < 100, 20.0, 1)
    data = X, arms, {"event": np.arange(1000) > 984, "cost": X[:, 0] + arms}
    value = fc.evaluate(fit(data, weights, 0.01), *data, sample_weight=weights, n_repeats=1)
    assert (value.interval("outcomes")[1][3:5, 0] > 0.03).all()  # the heavy rows may have such risk


def test_a_case_cohorts_hazard_ratio_is_a_weighted_cox_models():
    stream = np.random.default_rng(0)
    risk, arms = stream.normal(size=200_000), stream.integers(2, size=200_000)
    death = stream.exponential(2000 * np.exp(-0.6 * risk) * (1 + arms))
    kept = (death < 5) | (stream.random(len(risk)) < 0.005)
    rows = pd.DataFrame({"arm": arms, "risk": risk, "t": death.clip(max=5), "d": death < 5})[kept]
    rows["w"] = np.where(rows.d, 1, 200.0)
    outcomes = {"alive": fc.Survival(rows.t, rows.d, 5), "burden": rows.arm}
    rule = fc.LogitRule({"alive": 1, "burden": 0})
    rule.fit(rows[["risk"]], rows.arm, outcomes, sample_weight=rows.w)
    rival = CoxPHFitter().fit(rows, "t", "d", weights_col="w", robust=True)
    found = rule.effects_.to_frame().iloc[0][["low", "high"]].astype(float)
    assert_allclose(np.log(found), rival.confidence_intervals_.loc["arm"], atol=0.05)
