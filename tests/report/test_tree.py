"""`simplify`, and the tree that it gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp._policy.tree.thresholds import round_numbers

STATED = {"pain": 1, "cost": 0.001}


def clinic(n=3000, sites=4):
    """The drug helps those over 61.7, and everyone at the sites s0 and s2."""
    stream = np.random.default_rng(0)
    site = np.array([f"s{j}" for j in range(sites)])[stream.integers(sites, size=n)]
    X = pd.DataFrame(
        {"age": stream.uniform(30, 90, n), "site": site, "frail": stream.random(n) < 0.3}
    )
    drug = stream.random(n) < 0.5
    benefit = (X.age - 61.7) / 30 + 1.5 * X.site.isin(["s0", "s2"])
    pain, cost = 5 - drug * benefit + 0.1 * stream.normal(size=n), stream.gamma(9, 1, n)
    return X, np.where(drug, "drug", "none"), pd.DataFrame({"pain": pain, "cost": cost})


def fitted(*data, **settings):
    return fc.LogitRule(STATED, lower_is_better=["pain", "cost"], **settings).fit(*data)


@pytest.fixture(scope="module")
def rule():
    return fitted(*clinic())


@pytest.mark.parametrize("sites", [4, 9])
def test_it_finds_sets_of_levels_and_a_round_threshold(sites):
    X, *_ = data = clinic(sites=sites)
    tree = fc.simplify(fitted(*data), X)
    assert tree.columns == ("age", "site") and tree.gain_kept > 0.97
    assert "site is s0 or s2" in str(tree) and "age <= 60:" in str(tree)
    assert (
        tree.predict(X) == np.where(X.site.isin(["s0", "s2"]) | (X.age > 60), "drug", "none")
    ).all()


def test_the_leaves_hold_the_rule_s_own_expectations(rule):
    X, weights = clinic()[0], np.random.default_rng(1).exponential(size=3000)
    tree = fc.simplify(rule, X, sample_weight=weights)
    leaves, outcomes = tree.to_frame(), rule.predict_outcomes(X)
    arms = np.searchsorted(rule.arms_, tree.predict(X))
    expected = np.average(outcomes[np.arange(3000), arms], 0, weights)
    assert leaves.patients.sum() == 3000
    assert_allclose(leaves.share @ leaves[["pain", "cost"]], expected)
    gains = -outcomes @ rule.weights_
    gains -= gains.mean(axis=1, keepdims=True)
    kept = weights @ gains[np.arange(3000), arms] / (weights @ gains.max(axis=1))
    assert tree.gain_kept == pytest.approx(kept)


def test_it_uses_only_the_allowed_columns_and_drops_idle_splits(rule):
    X = clinic()[0]
    assert fc.simplify(rule, X, 3, ["age", "frail"]).columns == ("age",)
    for columns in ("frail", []):
        tree = fc.simplify(rule, X, 3, columns)
        assert "Give everyone 'drug'" in str(tree) and list(tree.predict(X[:2])) == ["drug"] * 2


def test_names_order_and_units_change_no_recommendation(rule):
    X, arms, outcomes = clinic()
    other = X.assign(age=X.age * 1000, site=X.site.map(dict(s0="z", s1="a", s2="m", s3="n")))
    other, names = other.iloc[::-1, ::-1], np.where(arms == "drug", "z", "a")[::-1]
    tree = fc.simplify(fitted(other, names, outcomes[::-1]), other)
    assert ((tree.predict(other)[::-1] == "z") == (fc.simplify(rule, X).predict(X) == "drug")).all()


def test_missing_values_go_where_the_rule_sends_them():
    X, arms, outcomes = clinic()
    gappy = X.assign(age=X.age.mask(np.arange(3000) % 10 == 0))
    tree = fc.simplify(fitted(gappy, arms, outcomes, missing="fill"), gappy)
    assert "(or is missing)" in str(tree)
    assert (tree.predict(gappy) == tree.predict(gappy.fillna(gappy.age.mean()))).all()
    dropping = fc.simplify(fitted(gappy, arms, outcomes, missing="drop"), gappy)
    assert "Dropped 300 of 3000" in str(dropping)
    with pytest.raises(ValueError, match="'age' has 300"):
        dropping.predict(gappy)


def test_it_predicts_from_its_own_columns_and_survives_saving(rule, tmp_path):
    X = clinic()[0]
    tree = fc.simplify(rule, X)
    tree.save(tmp_path / "tree.json")
    for copy in (fc.load(tmp_path / "tree.json"), pickle.loads(pickle.dumps(tree))):
        assert isinstance(copy, fc.Tree) and str(copy) == str(tree)
        assert (copy.predict(X[["site", "age"]]) == tree.predict(X)).all()
    assert (
        tree.predict({"age": 40, "site": "s1"})
        == tree.predict(X.assign(age=40, site="s1").iloc[0])
        == ["none"]
    )
    assert len(pickle.dumps(tree)) < 3000 and b"_simplify" not in pickle.dumps(tree)


def test_round_numbers_come_roundest_first_and_stay_in_range():
    assert list(round_numbers(0.137, 0.12, 0.16))[:3] == [0.15, 0.14, 0.13]
    assert next(round_numbers(-0.03, -0.2, 0.1)) == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"depth": 4}, "depth"),
        ({"columns": ["sex"]}, "unknown column"),
        ({"sample_weight": [1]}, "length"),
    ],
)
def test_bad_requests_are_refused(rule, given, message):
    with pytest.raises(ValueError, match=message):
        fc.simplify(rule, clinic()[0], **given)


def test_a_notebook_shows_a_fitted_rule_and_a_tree(rule):
    assert "<table>" in rule._repr_html_() and fc.LogitRule()._repr_html_() is None
    assert "age &lt;= 60" in fc.simplify(rule, clinic()[0])._repr_html_()


def test_a_number_with_two_values_is_printed_with_the_threshold_that_predict_uses(rule):
    X = clinic()[0]
    tree = fc.simplify(rule, X.assign(age=np.where(X.age > 45, 85.0, 31.0), site="s1"), 1)
    threshold = float(tree.to_frame().condition[0].removeprefix("age <= "))
    assert list(tree.predict({"age": [threshold, threshold + 0.01]})) == ["none", "drug"]
