"""Against R's lm.fit and glm.fit, on real patients."""

import numpy as np
import pandas as pd
import pytest
from findings import codes, warns

import fastcomp as fc

each_cohort = pytest.mark.parametrize("name", ["rhc", "lindner"])


@each_cohort
@pytest.mark.parametrize("backend", ["compiled", "reference"])
@pytest.mark.parametrize(
    ("accuracy", "key"), [("constant", "constant"), ("covariates", "all_covariates")]
)
def test_grid_gives_the_values_of_r(cohorts, name, backend, accuracy, key, monkeypatch):
    monkeypatch.setattr("fastcomp._data.small_cells.SMALLEST_CELL", 1)  # R keeps a level of seven
    data, expected = cohorts[name][0], cohorts[name][1][key]
    rule = fc.CompositeRule("constant", accuracy, 1, method="maximum", grid=101, backend=backend)
    rule.fit(*data)
    assert rule.weights_[0] == expected["omega"]
    assert np.sum(rule.predict(data[0]) == rule.arms_[1]) == expected["n_recommended_treatment"]
    assert rule.loglik_ == pytest.approx(expected["loglik"], abs=1e-6)
    assert rule.accuracy_ == pytest.approx(expected["accuracy"], abs=1e-6)
    terms = ["(Intercept)", *(t.replace("[", "").replace("]", "") for t in rule.beta_names_[1:])]
    assert dict(zip(terms, rule.beta_, strict=True)) == pytest.approx(expected["beta"], abs=1e-6)


@each_cohort
def test_exact_search_is_no_worse_than_the_grid(cohorts, name):
    data, expected = cohorts[name]
    rule = fc.CompositeRule("constant", lower_is_better=1, method="maximum").fit(*data)
    assert rule.loglik_ >= expected["all_covariates"]["loglik"] - 1e-6


@pytest.mark.parametrize("method", ["maximum", "posterior"])
@pytest.mark.parametrize("utility", ["constant", "covariates"])
def test_dollars_and_thousands_recommend_alike(cohorts, method, utility):
    X, treatment, outcomes = cohorts["lindner"][0]
    rule = fc.CompositeRule(utility, lower_is_better="cost", method=method, withhold=False)
    thousands = rule.fit(X, treatment, outcomes).predict(X)
    np.testing.assert_array_equal(
        rule.fit(X, treatment, outcomes * [1, 1000]).predict(X), thousands
    )


@pytest.mark.parametrize(("name", "plain"), [("rhc", -3283), ("lindner", -562)])
def test_a_plain_model_of_treatment_fits_better(cohorts, name, plain):
    data = cohorts[name][0]
    rule = fc.CompositeRule("constant", lower_is_better=1, outcome_model="linear").fit(*data)
    assert fc.diagnose(rule, *data).figures["plain log-likelihood"] == pytest.approx(plain, abs=0.6)
    assert "model_rejected" in codes(rule)


@each_cohort
def test_the_logit_model_cannot_tell_the_clinical_weights(cohorts, name):
    data = cohorts[name][0]
    with warns("weights_unidentified"):
        rule = fc.LogitRule(lower_is_better=1).fit(*data)
    assert fc.bootstrap(rule, *data, n_draws=19).exchange_rate(0, 1) == (0, np.inf)
    # On RHC the paper's model wins only by imitating the plain one, so it is not recommended.
    assert "paper_model_better" not in fc.diagnose(rule, *data).codes


@pytest.mark.slow
def test_the_default_converges_on_rhc(cohorts):
    rule = fc.CompositeRule(lower_is_better=1).fit(*cohorts["rhc"][0])
    assert rule.rhat_ <= 1.02 and rule.ess_ >= 400


def test_car_and_air_journeys_warn_of_imitation(real_data):
    journeys = (
        pd.read_csv(real_data / "modecanada.csv")
        .query("choice in ['car', 'air']")
        .dropna(subset=["cost_car", "cost_air"])
    )
    outcomes = {
        kind: journeys[f"{kind}_car"].where(journeys.choice == "car", journeys[f"{kind}_air"])
        for kind in ("time", "cost")
    }
    data = journeys[["dist", "income", "urban"]], journeys.choice, outcomes
    with warns("model_rejected"):
        fc.CompositeRule("constant", lower_is_better=[0, 1]).fit(*data)
    rule = fc.CompositeRule(
        "constant", "constant", [0, 1], outcome_model="linear", withhold=False
    ).fit(*data)
    assert 60 * rule.exchange_rate("time", "cost") == pytest.approx(48.05, abs=0.01)
