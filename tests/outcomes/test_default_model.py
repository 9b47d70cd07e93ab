"""Which outcome model a rule takes by default, and what that gets right."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.special import expit
from scipy.stats import kstest

import fastcomp as fc

EQUAL = {0: 1, 1: 1}
RELEASE = Path(__file__).parents[1] / "fixtures" / "309bc32"


def bowl(seed, n=2000, share=None):
    """The drug does nothing, and the first outcome has a U shape, which the arm may follow."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    arms = rng.random(n) < (share or expit(1.2 * (np.abs(X[:, 0]) - 0.8)))
    outcomes = rng.normal(size=(n, 2))
    outcomes[:, 0] -= 1.5 * np.abs(X[:, 0])
    return X, arms, outcomes


def pvalues(rule):
    return rule.effects_.to_frame().pvalue_same_for_all


@pytest.mark.parametrize(
    ("estimator", "settings", "model"),
    [
        (fc.LogitRule, {}, "flexible"),
        (fc.CompositeRule, {}, "flexible"),
        (fc.CompositeRule, {"method": "joint", "chain_length": 200}, "linear"),
        (fc.CompositeRule, {"method": "maximum", "grid": 11}, "linear"),
        (fc.CompositeRule, {"utility": [0], "method": "maximum", "step_size": 0.1}, "linear"),
    ],
)
def test_the_summary_names_the_default(estimator, settings, model):
    data = fc.study.fixed_utility(300).data
    default, named = (
        estimator(**{"utility": "constant", **settings}, outcome_model=each).fit(*data)
        for each in (None, model)
    )
    assert_array_equal(default.predict_outcomes(data[0]), named.predict_outcomes(data[0]))
    assert f"Outcome model: {model}" in default.summary()


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("logit.json", "linear"),
        ("constant.pickle", "linear"),
        ("unfitted.pickle", "linear"),
        ("logit-pooled-arms.json", ["pooled", "linear"]),
        ("logit-pooled-arms.pickle", ["pooled", "linear"]),
        ("logit-small-curved.pickle", {"depression": "flexible", "mania": "linear"}),
    ],
)
def test_a_stored_none_means_least_squares(file, expected):
    path = RELEASE / file
    rule = fc.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    assert rule.outcome_model == expected


def test_a_new_none_stays_the_default(tmp_path):
    rule = fc.LogitRule(EQUAL).fit(*bowl(0))
    rule.save(tmp_path / "rule.json")
    for again in (fc.load(tmp_path / "rule.json"), pickle.loads(pickle.dumps(rule))):
        assert again.outcome_model is None and again.summary() == rule.summary()


def test_a_curved_confounder_is_adjusted_for():
    data = bowl(0)
    effects = {
        model: fc.evaluate(fc.LogitRule(EQUAL, outcome_model=model).fit(*data), *data).effects
        for model in (None, "linear")
    }
    default, linear = (each.to_frame().loc[0] for each in effects.values())
    assert linear.high < default.low < 0 < default.high


def test_a_shared_curve_does_not_pass_for_a_modifier():
    found = [pvalues(fc.LogitRule(EQUAL).fit(*bowl(seed, share=0.1)))[0] for seed in range(40)]
    assert kstest(found, "uniform", alternative="greater").pvalue > 0.05
    assert np.mean(np.array(found) < 0.05) <= 0.1


@pytest.mark.parametrize("modifier", [lambda x: 0.4 * x, lambda x: np.abs(x)], ids=["line", "bend"])
def test_a_real_modifier_is_found(modifier):
    X, arms, outcomes = bowl(0, share=0.5)
    outcomes[:, 1] += arms * modifier(X[:, 1])
    rule = fc.LogitRule(EQUAL).fit(X, arms, outcomes)
    assert pvalues(rule)[1] < 0.001
