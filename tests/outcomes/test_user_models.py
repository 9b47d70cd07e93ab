"""A user's own models: what they are given, what they can change, and how they are seeded."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import (
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
)
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import fastcomp as fc

NUMBERS = ["age", "score", "dose"]


class Vandal:
    """Least squares that overwrites whatever it is handed."""

    def fit(self, X, y):
        self.model = LinearRegression().fit(X.copy(), y.copy())
        X[:], y[:] = 0, 0

    def predict(self, X):
        found = self.model.predict(X)
        X[:] = 0
        return found


def picking(text, numbers, last=None):
    columns = make_column_transformer((OneHotEncoder(), text), (StandardScaler(), numbers))
    return make_pipeline(columns, last or LinearRegression())


def test_no_model_can_change_the_data(frames, either):
    data = [np.ascontiguousarray(part.to_numpy()) for part in (frames[0][NUMBERS], *frames[1:])]
    before = pickle.dumps(data)
    rule = either(*data, outcome_model=Vandal())
    assert_allclose(
        rule.decision_function(data[0]), either(*data).decision_function(data[0]), atol=1e-7
    )
    fc.bootstrap(rule, *data, n_draws=2)
    scaler = make_pipeline(StandardScaler(copy=False), LogisticRegression())
    fc.evaluate(rule, *data, propensity_model=scaler, n_repeats=1)
    assert pickle.dumps(data) == before


PIPELINES = {
    "names": (lambda X: X, picking(["site"], NUMBERS)),
    "positions": (lambda X: X.iloc[:, ::-1], picking([0], [1, 2, 3])),
    "array": (lambda X: X.iloc[:, ::-1].to_numpy(), picking([0], [1, 2, 3])),
    "polars": (pl.from_pandas, picking(["site"], NUMBERS)),
    "dict": (lambda X: X.to_dict("list"), picking(["site"], NUMBERS)),
    "dtypes": (
        lambda X: X.astype({"site": "category"}),
        picking(
            make_column_selector(dtype_include="category"),
            make_column_selector(dtype_include="number"),
        ),
    ),
    "in a search": (
        lambda X: X,
        GridSearchCV(picking(["site"], NUMBERS), {"linearregression__tol": [1e-9]}, cv=2),
    ),
    "in a wrapper": (
        lambda X: X,
        TransformedTargetRegressor(picking(["site"], NUMBERS), transformer=StandardScaler()),
    ),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_a_pipeline_that_is_least_squares_gives_the_default(frames, either, name):
    X, model = PIPELINES[name][0](frames[0]), PIPELINES[name][1]
    rule = pickle.loads(pickle.dumps(either(X, *frames[1:], outcome_model=model)))
    assert_allclose(
        rule.predict_contrasts(X), either(*frames).predict_contrasts(frames[0]), atol=1e-6
    )
    assert "model_columns" not in [finding.code for finding in rule.findings_]


def test_own_columns_reach_refits_and_propensities(frames, either):
    rule = either(*frames, outcome_model=picking(["site"], NUMBERS))
    assert fc.bootstrap(rule, *frames, n_draws=2).weights.shape == (2, 2)
    own, encoded = (
        fc.evaluate(rule, *frames, cv=2, n_repeats=1, propensity_model=model).value
        for model in (
            picking(["site"], NUMBERS, LogisticRegression(C=1e6)),
            LogisticRegression(C=1e6),
        )
    )
    assert_allclose(own, encoded, atol=0.01)


def test_a_function_that_picks_by_name_gets_the_frame(frames, either):
    model = make_pipeline(FunctionTransformer(lambda X: X[NUMBERS]), LinearRegression())
    found = either(*frames, outcome_model=model).predict_contrasts(frames[0])
    assert_allclose(found, either(frames[0][NUMBERS], *frames[1:]).predict_contrasts(frames[0]))


@pytest.mark.parametrize(
    "first",
    [FunctionTransformer(np.sin), make_column_transformer((StandardScaler(), [0, 4]))],
    ids=["unclear", "written for the encoded columns"],
)
def test_it_is_said_which_columns_a_model_sees(frames, either, first):
    with pytest.warns(fc.FastcompWarning, match=r"sees the encoded columns.*'site\[b\]'"):
        either(*frames, outcome_model=make_pipeline(first, LinearRegression()))


def test_classifiers_are_told_by_their_tags_and_methods_after_fitting(frames, either):
    data = frames[0][NUMBERS], frames[1], frames[2].assign(relief=frames[2].relief > 0)
    parts = [("a", LogisticRegression()), ("b", GaussianNB())]
    rule = either(
        *data,
        outcome_model=[StackingClassifier(parts, cv=2), StackingRegressor([("a", Ridge())], cv=2)],
    )
    rates = rule.predict_outcomes(data[0])[..., 0]
    assert 0 < rates.min() < rates.max() < 1
    with pytest.raises(ValueError, match="'relief' is a classifier without predict_proba"):
        either(*data, outcome_model=[VotingClassifier(parts), None])


@pytest.mark.parametrize(
    "model",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        GridSearchCV(
            Pipeline([("last", Ridge())]), {"last": [RandomForestRegressor(2)]}, cv=ShuffleSplit(2)
        ),
    ],
    ids=["splitter", "grid"],
)
def test_the_seed_reaches_splitters_and_grids(frames, quick, model):
    before = repr(model)
    first, again, other = (
        quick(
            *frames, utility="constant", outcome_model=model, random_state=seed
        ).predict_contrasts(frames[0])
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other) and repr(model) == before


def test_names_are_recorded_and_missed(frames, either):
    X = frames[0][NUMBERS]
    rule = either(X, *frames[1:])
    assert rule.feature_names_in_.tolist() == NUMBERS and rule.n_features_in_ == 3
    with pytest.warns(
        fc.FastcompWarning, match="no column names.*'age', 'score', 'dose'"
    ) as caught:
        rule.predict(X.to_numpy())
    assert caught[0].filename == __file__
    assert not hasattr(rule.fit(X.to_numpy(), *frames[1:]), "feature_names_in_")
    assert either(pd.DataFrame(X.to_numpy()), *frames[1:]).n_features_in_ == 3
