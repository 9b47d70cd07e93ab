"""Effects that curve must not pass for weights that differ between patients."""

import numpy as np
import pytest
from findings import message
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import fastcomp as fc


def run(data, model, utility=(0, 1), **sampling):
    rule = fc.LogitRule(list(utility), outcome_model=model).fit(*data, **sampling)
    return fc.heterogeneity_test(rule, *data, **sampling)


def u_shaped(stream, n, slope):
    """One effect is U-shaped in the first covariate, and the first weight has this slope on it."""
    X = stream.standard_normal((n, 4))
    effects = np.column_stack([X[:, 0] + X[:, 1] + (X[:, 0] ** 2 - 1) / 2, X[:, 2] - X[:, 0]])
    first = expit(slope * X[:, 0])
    gains = first * effects[:, 0] + (1 - first) * effects[:, 1]
    arms = 1 * (stream.random(n) < expit(1.5 * gains))
    return X, arms, X[:, 2:] + arms[:, None] * effects + stream.standard_normal((n, 2))


def curved(slopes, **design):
    cohort = fc.study.logit_clinicians(2000, noise=2, slopes=slopes, **design)
    cohort.X[:, :2] = np.arcsinh(2 * cohort.X[:, :2])
    return cohort.data


@pytest.mark.slow
@pytest.mark.parametrize("model", ["pooled", "flexible"])
def test_it_stays_near_its_level_where_the_outcome_model_misses_curves(model):
    cohorts = (fc.study.anticoagulation(4000, 0, seed, truth="bent") for seed in range(30))
    assert np.mean([run(cohort.data, model).pvalue <= 0.05 for cohort in cohorts]) < 0.25


@pytest.mark.parametrize(
    "model",
    [None, make_pipeline(PolynomialFeatures(3), LinearRegression())],
    ids=["default", "own"],
)
def test_it_still_finds_weights_that_vary(model):
    test = run(curved((4, 3)), model)
    assert test.pvalue < 0.01
    assert test.draws.mean() == pytest.approx(2, rel=0.5)  # near a chi-square's on two terms


def test_a_u_shaped_effect_does_not_pass_for_weights_that_vary():
    X, arms, outcomes = u_shaped(np.random.default_rng(0), 6000, slope=0)
    data = X, arms, outcomes + 20
    test = run(data, None)
    assert run(data, "pooled").pvalue < 0.05 < test.pvalue


@pytest.mark.parametrize("seed", [2, 4, 8])
def test_a_missed_curve_does_not_set_aside_the_caution_of_unidentified_weights(seed):
    data = fc.study.anticoagulation(4000, 0, seed, truth="bent").data
    rule = fc.LogitRule([0, 1], outcome_model="linear").fit(*data)
    test = fc.heterogeneity_test(rule, *data)
    assert test.pvalue < 0.005
    assert message(test, "weights_unidentified") == message(rule, "weights_unidentified")


@pytest.mark.parametrize("model", [None, "pooled", "linear"])
def test_weights_that_vary_along_straight_effects_do_not_pass_for_negative(model):
    data = fc.study.logit_clinicians(1000, "habit", 3, 13, slopes=(4, 3)).data
    rule = fc.LogitRule([0, 1], outcome_model=model).fit(*data)
    assert "negative_weight" not in [each.code for each in rule.findings_]


def test_units_and_order_change_nothing():
    X, arms, outcomes = data = curved((1,), n_arms=3)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    groups = np.arange(len(X)) // 4
    test = run(data, "flexible", sample_weight=weights, groups=groups)
    turned = 10 * X[::-1, ::-1], 2 - arms[::-1], outcomes[::-1, ::-1] * [1000, 0.01]
    other = run(turned, "flexible", (4, 3), sample_weight=7 * weights[::-1], groups=groups[::-1])
    assert other.statistic == pytest.approx(test.statistic, rel=1e-4)
    assert other.pvalue == test.pvalue
