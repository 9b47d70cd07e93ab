"""Hospitals are labels, however many they are, and sizes are checked before they are encoded."""

import numpy as np
import pandas as pd
import pytest
from findings import codes
from scipy.special import expit

import fastcomp as fc
from fastcomp._data.encoding import Encoder

EQUAL = {0: 1, 1: 1}


def registry(count, n):
    """Good hospitals give the drug more often, and it does nothing."""
    stream = np.random.default_rng(0)
    hospital, age = stream.integers(count, size=n), stream.normal(size=n)
    quality = stream.normal(size=count)[hospital]
    arms = 1 * (stream.random(n) < expit(0.7 * quality + age))
    return 1000 + hospital, age, arms, 0.6 * quality[:, None] + stream.normal(size=(n, 2))


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    "name",
    [
        "hospital_id",
        "hospital",
        "Site No.",
        "centreCode",
        "siteID",
        "zip",
        "hospital #",
        "patient id",
    ],
)
def test_numbers_that_are_named_like_labels_are_refused(name, kind):
    hospital, age, *rest = registry(12, 300)
    with pytest.raises(ValueError, match=f"'{name}' has 12 different.*categorical"):
        fc.LogitRule(EQUAL).fit({"age": age, name: hospital.astype(kind)}, *rest)


@pytest.mark.parametrize("name", ["days_in_hospital", "hospital_beds", "lipid", "post", "paid"])
def test_amounts_are_not(name):
    hospital, age, *rest = registry(12, 300)
    assert not codes(fc.LogitRule(EQUAL).fit({"age": age, name: hospital}, *rest))


def test_a_name_that_leaves_it_open_is_warned_of():
    hospital, age, *rest = registry(30, 600)
    assert codes(fc.LogitRule(EQUAL).fit({"age": age, "HOSP_NIS": hospital}, *rest)) == [
        "id_column"
    ]


def test_hundreds_of_hospitals_are_adjusted_for_and_can_be_asked_about():
    hospital, age, *rest = registry(280, 5000)
    X = pd.DataFrame({"age": age, "hospital": pd.Categorical(hospital)})
    rule = fc.LogitRule(EQUAL, outcome_model="pooled").fit(X, *rest)
    assert rule.effects_.to_frame().effect.abs().max() < 0.1  # unadjusted, it is 0.35
    assert "numbers_as_levels" not in codes(rule)
    assert fc.simplify(rule, X, depth=1).gain_kept > 0.5


def test_many_text_levels_are_asked_about():
    hospital, age, *rest = registry(40, 600)
    with pytest.raises(ValueError, match="40 levels.*make the column categorical"):
        fc.LogitRule(EQUAL).fit({"age": age, "where": [f"h{x}" for x in hospital]}, *rest)


@pytest.mark.parametrize(
    ("model", "n_columns", "message"),
    [("flexible", 7, "search for curves"), ("pooled", 9, "7,168 coefficients")],
)
def test_sizes_are_checked_before_any_level_is_encoded(monkeypatch, model, n_columns, message):
    monkeypatch.delattr(Encoder, "encode")
    stream, n = np.random.default_rng(0), 60_000
    X = {f"c{j}": pd.Categorical(stream.integers(200, size=n)) for j in range(n_columns)}
    with pytest.raises(ValueError, match=message):
        fc.LogitRule(outcome_model=model).fit(X, np.arange(n) % 2, stream.normal(size=(n, 2)))
