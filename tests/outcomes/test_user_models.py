"""A user's own models: what they are given, what they can change, and how they are seeded."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from findings import warns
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
        X[:] = 0
        y[:] = 0

    def predict(self, X):
        found = self.model.predict(X)
        X[:] = 0
        return found


def picking(text, numbers, last=None):
    """Return a pipeline that encodes the text columns, scales the numbers, and then regresses."""
    columns = make_column_transformer((OneHotEncoder(), text), (StandardScaler(), numbers))
    return make_pipeline(columns, last or LinearRegression())


def test_no_model_can_change_the_data(frames, either):
    frame, arms, outcomes = frames
    data = [np.ascontiguousarray(part.to_numpy()) for part in (frame[NUMBERS], arms, outcomes)]
    X = data[0]
    before = pickle.dumps(data)
    rule = either(*data, outcome_model=Vandal())
    assert_allclose(
        rule.decision_function(X),
        either(*data, outcome_model="linear").decision_function(X),
        atol=1e-7,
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
def test_a_pipeline_that_is_least_squares_gives_the_linear_model(frames, either, name):
    frame, arms, outcomes = frames
    convert, model = PIPELINES[name]
    X = convert(frame)
    rule = pickle.loads(pickle.dumps(either(X, arms, outcomes, outcome_model=model)))
    expected = either(*frames, outcome_model="linear").predict_contrasts(frame)
    assert_allclose(rule.predict_contrasts(X), expected, atol=1e-6)
    assert "model_columns" not in [finding.code for finding in rule.findings_]


def test_own_columns_reach_refits_and_propensities(frames, either):
    rule = either(*frames, outcome_model=picking(["site"], NUMBERS))
    assert fc.bootstrap(rule, *frames, n_draws=2).weights.shape == (2, 2)

    def value_with(model):
        return fc.evaluate(rule, *frames, cv=2, n_repeats=1, propensity_model=model).value

    own = value_with(picking(["site"], NUMBERS, LogisticRegression(C=1e6)))
    encoded = value_with(LogisticRegression(C=1e6))
    assert_allclose(own, encoded, atol=0.01)


def test_a_function_that_picks_by_name_gets_the_frame(frames, either):
    frame, arms, outcomes = frames
    model = make_pipeline(FunctionTransformer(lambda X: X[NUMBERS]), LinearRegression())
    found = either(*frames, outcome_model=model).predict_contrasts(frame)
    assert_allclose(
        found,
        either(frame[NUMBERS], arms, outcomes, outcome_model="linear").predict_contrasts(frame),
    )


def test_it_is_said_which_columns_a_model_sees(frames, either):
    with warns("model_columns", r"'site\[b\]'"):
        either(*frames, outcome_model=make_pipeline(FunctionTransformer(np.sin), Ridge()))


def test_a_position_never_lands_on_an_encoded_column(frames, either):
    model = make_pipeline(make_column_transformer((StandardScaler(), [0, 4])), Ridge())
    with pytest.raises(ValueError, match="given your own"):
        either(*frames, outcome_model=model)


CLASSIFIERS = [("a", LogisticRegression()), ("b", GaussianNB())]


@pytest.fixture
def with_an_event(frames):
    frame, arms, outcomes = frames
    return frame[NUMBERS], arms, outcomes.assign(relief=outcomes.relief > 0)


def test_classifiers_are_told_by_their_tags_and_methods_after_fitting(with_an_event, either):
    X, arms, outcomes = with_an_event
    models = [StackingClassifier(CLASSIFIERS, cv=2), StackingRegressor([("a", Ridge())], cv=2)]
    risks = either(X, arms, outcomes, outcome_model=models).predict_outcomes(X)[..., 0]
    assert 0 < risks.min() < risks.max() < 1


def test_a_classifier_without_probabilities_is_refused(with_an_event, either):
    with pytest.raises(ValueError, match="'relief' is a classifier without predict_proba"):
        either(*with_an_event, outcome_model=[VotingClassifier(CLASSIFIERS), None])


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
    frame, _, _ = frames

    def contrasts(seed):
        rule = quick(*frames, utility="constant", outcome_model=model, random_state=seed)
        return rule.predict_contrasts(frame)

    before = repr(model)
    first = contrasts(1)
    assert_array_equal(contrasts(1), first)
    assert not np.array_equal(contrasts(2), first)
    assert repr(model) == before


def test_names_are_recorded_until_a_fit_without_them(frames, either):
    frame, arms, outcomes = frames
    rule = either(frame[NUMBERS], arms, outcomes)
    assert rule.feature_names_in_.tolist() == NUMBERS
    assert rule.n_features_in_ == 3
    rule.fit(frame[NUMBERS].to_numpy(), arms, outcomes)
    assert not hasattr(rule, "feature_names_in_")


def test_names_are_missed_at_the_users_own_line(frames, either):
    frame, arms, outcomes = frames
    rule = either(frame[NUMBERS], arms, outcomes)
    message = "no column names.*'age', 'score', 'dose'"
    with pytest.warns(fc.FastcompWarning, match=message) as caught:
        rule.predict(frame[NUMBERS].to_numpy())
    assert caught[0].filename == __file__


def test_a_frame_without_names_has_its_columns_counted(frames, either):
    frame, arms, outcomes = frames
    assert either(pd.DataFrame(frame[NUMBERS].to_numpy()), arms, outcomes).n_features_in_ == 3
