"""The plot of the flexible model's curves."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastcomp as fc

plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(40, 90, 900), "ward": rng.choice(list("abc"), 900)})
    arms = rng.choice(["control", "drug"], 900)
    cost = 50 * (X.age - 65).abs() + 200 * (X.ward == "b") + rng.normal(1000, 100, 900)
    X = X.mask(rng.random(X.shape) < 0.05)
    return X, arms, pd.DataFrame({"relief": rng.normal(size=900), "cost": cost})


def fitted(data, model="flexible"):
    settings = {"lower_is_better": "cost", "missing": "fill", "outcome_model": model}
    return fc.LogitRule({"relief": 1, "cost": 1}, **settings).fit(*data)


def test_a_curve_is_the_mean_prediction_in_the_users_units(data):
    rule = fitted(data)
    (ax,) = fc.plot.curves(rule, data[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "mean cost")
    assert [line.get_label() for line in ax.lines] == ["control", "drug"]
    for age, height in ax.lines[1].get_xydata()[::12]:
        assert_allclose(height, rule.predict_outcomes(data[0].assign(age=age))[:, 1, 1].mean())


def test_a_named_column_of_levels_is_drawn_for_every_outcome(data):
    rule = fitted(data, "pooled")
    _, ax = fc.plot.curves(rule, data[0], columns="ward")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    expected = [rule.predict_outcomes(data[0].assign(ward=x))[:, 0, 1].mean() for x in "abc"]
    assert_allclose(ax.lines[0].get_ydata(), expected)


def test_rows_that_the_rule_drops_are_dropped(data):
    rule = fitted(data).set_params(missing="drop").fit(*data)
    with_gaps, complete = (fc.plot.curves(rule, X)[0].lines[0] for X in (data[0], data[0].dropna()))
    assert_allclose(with_gaps.get_xydata(), complete.get_xydata())


def test_a_rule_without_curves_says_so(data):
    (ax,) = fc.plot.curves(fitted(data, "pooled"), data[0])
    assert "no curves" in ax.texts[0].get_text()


def test_given_axes_are_used_and_must_be_enough(data):
    _, given = plt.subplots(1, 2)
    assert list(fc.plot.curves(fitted(data), data[0], columns=["age"], ax=given)) == list(given)
    with pytest.raises(ValueError, match="2 panels, but ax has 1"):
        fc.plot.curves(fitted(data), data[0], columns=["age"], ax=given[0])
