"""A model that refers to columns gets the user's own, and weights and groups reach its parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fastcomp as fc

N = 600
STREAM = np.random.default_rng(0)
X = pd.DataFrame({"site": STREAM.choice(list("abc"), N), "dose": STREAM.uniform(-2, 2, N)})
ARMS = STREAM.integers(2, size=N)
OUTCOMES = {"y": X.dose**2 - 3 * (X.site == "c") + STREAM.normal(0, 0.1, N), "burden": ARMS}
GROUPS = np.arange(N) % 30


def fit(model, X=X, outcomes=OUTCOMES, arms=ARMS, sampling=None, **settings):
    rule = fc.LogitRule({"y": 1, "burden": 0}, outcome_model=[model, None], **settings)
    return rule.fit(X, arms, outcomes, **sampling or {})


@pytest.mark.parametrize(
    "answers",
    [("no", "yes"), ("N", "Y"), ("0", "1"), (False, True), (0, 1)],
    ids=lambda answers: repr(answers[0]),
)
@pytest.mark.parametrize("kind", [np.array, pd.Categorical])
@pytest.mark.parametrize("anyone_barred", [True, False])
def test_a_contraindication_comes_as_it_was_written(answers, kind, anyone_barred):
    seen = set()

    def note(table):
        seen.update(map(repr, table.allergy.tolist()))
        return table[["dose"]]

    barred = (GROUPS < 5) & anyone_barred
    table = X.assign(allergy=kind([answers[flag] for flag in barred.tolist()]))
    columns = make_column_transformer((FunctionTransformer(note), ["allergy", "dose"]))
    model = make_pipeline(columns, Ridge())
    rule = fit(model, table, arms=ARMS * ~barred, contraindications={1: "allergy"})
    rule.predict(X[:2].assign(allergy=kind(answers)))
    assert seen == set(map(repr, answers))


def xgboost(**settings):
    return pytest.importorskip("xgboost").XGBRegressor(n_estimators=30, n_jobs=1, **settings)


def boosted(**settings):
    return HistGradientBoostingRegressor(max_iter=30, **settings)


@pytest.mark.parametrize(
    "make",
    [
        lambda: boosted(monotonic_cst=[0, 1]),
        lambda: boosted(monotonic_cst={"dose": 1}),
        lambda: GridSearchCV(boosted(), {"monotonic_cst": [[0, 1]]}, cv=2),
        lambda: xgboost(enable_categorical=True, monotone_constraints=(0, 1)),
        lambda: xgboost(enable_categorical=True, monotone_constraints="(0,1)"),
    ],
)
def test_a_constraint_holds_on_the_column_that_it_names(make):
    rule = fit(make())
    doses = np.linspace(-2, 2, 20)
    at_a, at_c = (rule.predict_outcomes({"site": [x] * 20, "dose": doses})[..., 0] for x in "ac")
    assert (np.diff(at_a, axis=0) >= 0).all()
    assert_allclose(np.mean(at_c - at_a), -3, atol=0.6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: RandomForestRegressor(5, monotonic_cst=[0, 1, 0]),
        lambda: make_pipeline(StandardScaler(), boosted(monotonic_cst=[0, 1])),
        lambda: xgboost(enable_categorical=False, monotone_constraints=(0, 1)),
    ],
)
def test_such_a_model_is_refused_if_it_cannot_take_them(make):
    with pytest.raises(ValueError, match="given your own"):
        fit(make())


def scaled(model):
    return make_pipeline(StandardScaler(), model)


@pytest.mark.parametrize(
    "model",
    [
        StackingRegressor([("a", scaled(Ridge())), ("b", Ridge())], cv=2),
        StackingRegressor([("a", Ridge())], scaled(Ridge()), cv=2),
        scaled(StackingRegressor([("a", scaled(Ridge()))], cv=2)),
        VotingRegressor([("a", scaled(Ridge())), ("b", Ridge())]),
        BaggingRegressor(scaled(Ridge()), 3),
        StackingClassifier([("a", scaled(LogisticRegression()))], cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_weights_reach_a_pipeline_within_an_ensemble(model):
    y = 1.0 * (np.arange(N) % 2)
    rule = fit(model, outcomes=OUTCOMES | {"y": y}, sampling={"sample_weight": 1 + 3 * y})
    assert rule.predict_outcomes(X)[..., 0].mean() == pytest.approx(0.8, abs=0.07)


class Watched(GroupKFold):
    n_groups = []

    def split(self, X, y=None, groups=None):
        self.n_groups.append(len(set(groups)))
        return super().split(X, y, groups)


@pytest.mark.parametrize("weights", [None, 1 + GROUPS % 2], ids=["equal", "weighted"])
@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=Watched(2)),
        scaled(LassoCV(cv=Watched(2))),
        GridSearchCV(AdaBoostRegressor(n_estimators=2), {}, cv=Watched(2)),
        StackingRegressor([("a", scaled(Ridge()))], cv=Watched(2)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_groups_reach_an_inner_splitter(model, weights):
    sampling = {"groups": GROUPS, "sample_weight": weights}
    Watched.n_groups.clear()
    rule = fit(model, sampling=sampling)
    assert set(Watched.n_groups) == {30}
    chances = GridSearchCV(LogisticRegression(), {"C": [1]}, cv=Watched(2))
    fc.evaluate(rule, X, ARMS, OUTCOMES, cv=2, n_repeats=1, propensity_model=chances, **sampling)
    assert set(Watched.n_groups) == {30, 15}
    assert np.isfinite(fc.bootstrap(rule, X, ARMS, OUTCOMES, n_draws=2, **sampling).value).all()


def test_groups_reach_a_deeper_splitter_or_the_error_gives_a_remedy():
    Watched.n_groups.clear()
    parts = [("a", LassoCV(cv=Watched(2))), ("b", Ridge())]
    fit(VotingRegressor(parts), sampling={"groups": GROUPS})
    assert set(Watched.n_groups) == {30}
    with pytest.raises(TypeError, match="outermost model alone"):
        fit(StackingRegressor(parts, cv=2), sampling={"groups": GROUPS})
