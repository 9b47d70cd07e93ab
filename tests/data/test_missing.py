"""Missing covariates that are filled in, and rows that are dropped."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from findings import message, warns
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import fastcomp as fc


@pytest.fixture
def gappy(frames):
    X, treatment, outcomes = frames
    X = X.copy()
    X.loc[::7, "age"], X.loc[::9, "site"] = np.nan, None
    return X, treatment, outcomes


@pytest.mark.parametrize("model", ["linear", "pooled"])
def test_it_equals_filling_and_flagging_by_hand(gappy, either, model):
    X, *rest = gappy
    by_hand = X.fillna({"age": -5, "site": "unknown"}).assign(no_age=X.age.isna())
    rule = either(*gappy, missing="fill", outcome_model=model)
    theirs = either(by_hand, *rest, outcome_model=model).predict_outcomes(by_hand)
    assert_allclose(rule.predict_outcomes(X), theirs, atol=0.02 if model == "pooled" else 1e-9)
    assert rule.n_dropped_ == 0
    assert "'age' has 43; 'site' has 34" in message(rule, "filled_values")
    assert_allclose(rule.predict_outcomes(X.iloc[[0]]), rule.predict_outcomes(X)[:1])
    assert_array_equal(rule.predict(pl.from_pandas(X)), rule.predict(X))


def test_a_saved_rule_fills_too(gappy, either, tmp_path):
    rule = either(*gappy, missing="fill")
    rule.save(tmp_path / "rule.json")
    loaded = fc.load(tmp_path / "rule.json")
    assert_array_equal(loaded.decision_function(gappy[0]), rule.decision_function(gappy[0]))
    assert len(fc.bootstrap(loaded, *gappy, n_draws=2).rows) == 300


def test_a_new_gap_gets_the_mean_and_a_warning(frames, either):
    rule, X = either(*frames, missing="fill"), frames[0]
    with warns("unseen_value", "'dose' has 300"):
        found = rule.decision_function(X.assign(dose=np.nan))
    assert_allclose(found, rule.decision_function(X.assign(dose=X.dose.mean())))


def test_only_rows_without_an_arm_go_and_they_are_named(gappy, either):
    X, treatment, outcomes = gappy
    outcomes.loc[:2, "cost"], treatment[5] = np.nan, None
    with warns("dropped_rows", "1 of 300.*'arm' has 1"):
        assert either(X, treatment, outcomes, missing="fill").n_patients_ == 299


def test_an_error_after_dropping_says_so(frames, either):
    X, *rest = frames
    with pytest.raises(ValueError, match=r"Too few rows.*Dropped 292.*'dose'.*missing=\"fill\""):
        either(X.assign(dose=X.dose[:8]), *rest, missing="drop")


@pytest.mark.parametrize("missing", ["raise", "drop", "fill"])
def test_a_wholly_missing_column_is_named(frames, either, missing):
    with pytest.raises(ValueError, match="Every value of 'dose'.*Drop it"):
        either(frames[0].assign(dose=np.nan), *frames[1:], missing=missing)


def test_columns_that_go_missing_together_raise_no_alarm(gappy, either):
    X, *rest = gappy
    rule = either(X.assign(dose=X.dose.mask(X.age.isna())), *rest, missing="fill")
    assert "dropped_columns" not in [finding.code for finding in rule.findings_]


class Watchful(SimpleImputer):
    seen = []

    def transform(self, X):
        self.seen.append(pd.isna(X).sum().sum())
        return super().transform(X)


@pytest.mark.parametrize("own_columns", [False, True])
def test_a_model_that_takes_missing_values_gets_them(gappy, either, own_columns):
    first = Watchful()
    if own_columns:
        first = make_column_transformer(
            (first, ["age", "score", "dose"]), (OneHotEncoder(), ["site"])
        )
    rule = either(*gappy, missing="fill", outcome_model=make_pipeline(first, LinearRegression()))
    rule.predict(gappy[0])
    assert Watchful.seen[-1] == (43 if own_columns else 43 + 2 * 34)


def test_a_model_that_does_not_gets_them_filled(gappy, either):
    model = make_pipeline(StandardScaler(), LinearRegression())  # only its first step takes them
    ours, plain = (either(*gappy, missing="fill", outcome_model=m) for m in (model, "linear"))
    assert_allclose(ours.predict_outcomes(gappy[0]), plain.predict_outcomes(gappy[0]), atol=1e-8)


def test_flags_that_cannot_be_told_apart_share_their_effect(gappy, either):
    X, *rest = gappy
    X = X.assign(dose=X.dose.mask(X.age.isna()))
    rules = [
        either(each, *rest, missing="fill", outcome_model="pooled") for each in (X, X.iloc[:, ::-1])
    ]
    assert_allclose(*(rule.predict_outcomes(X.assign(age=np.nan)) for rule in rules), atol=1e-8)


def test_a_single_gap_survives_refits_that_lack_it(frames, either):
    frames[0].loc[5, "age"] = np.nan
    rule = either(
        *frames, missing="fill", outcome_model=make_pipeline(StandardScaler(), LinearRegression())
    )
    assert np.isfinite(fc.bootstrap(rule, *frames, n_draws=9).value).all()
    assert np.isfinite(fc.evaluate(rule, *frames, n_repeats=1).value).all()


def test_plots_do_not_take_filled_values_for_real(gappy):
    rule = fc.LogitRule(["age", "site"], lower_is_better=1, missing="fill").fit(*gappy)
    ticks = fc.plot.outcomes_by_arm(rule, *gappy, by="site").get_xticklabels()
    assert "(missing)" in ticks[-1].get_text()
    only_age = rule.set_params(utility=["age"]).fit(*gappy)
    ages, drawn = fc.plot.weights(only_age, *gappy, along="age").lines[0].get_data()
    weights = (
        only_age.predict_weights(gappy[0].iloc[:60].assign(age=ages))
        * gappy[2].std(ddof=0).to_numpy()
    )
    assert_allclose(drawn, weights[:, 0] / weights.sum(axis=1))
