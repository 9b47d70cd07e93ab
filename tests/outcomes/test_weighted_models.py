"""Sample weights, frozen models and classes in the user's own models."""

import pickle

import numpy as np
import pytest
import sklearn
from findings import warns
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import AdaBoostRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fastcomp as fc

X, ARMS, Y = DATA = fc.study.logit_clinicians(400).data
WEIGHTS = np.where(np.abs(X[:, 0]) > 0.6, 9, 1)
SCALED = make_pipeline(StandardScaler(), Ridge(100))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        SCALED,
        make_pipeline(make_column_transformer((StandardScaler(), list(range(5)))), Ridge(100)),
        TransformedTargetRegressor(SCALED),
        GridSearchCV(SCALED, {"ridge__alpha": [100]}, scoring="r2", cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_step_gets_the_weights(model, routing):
    members = ARMS == 1
    weights = (WEIGHTS / WEIGHTS.mean())[members]
    scaled = StandardScaler().fit(X[members], sample_weight=weights).transform(X)
    expected = Ridge(100).fit(scaled[members], Y[members, 0], weights).predict(scaled)
    with sklearn.config_context(enable_metadata_routing=routing):
        rule = fc.LogitRule(outcome_model=model).fit(*DATA, WEIGHTS)
    assert_allclose(pickle.loads(pickle.dumps(rule)).predict_outcomes(X)[:, 1, 0], expected)


def test_a_search_scores_with_them():
    seen = []

    def score(estimator, X, y, sample_weight=None):
        seen.append(sample_weight is not None)
        return 0.0

    search = GridSearchCV(SCALED, {"ridge__alpha": [1]}, scoring=score, cv=2)
    fc.LogitRule(outcome_model=search).fit(*DATA, WEIGHTS)
    assert set(seen) == {True}


def test_a_refusal_under_routing_is_respected():
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), Ridge(100))
        refusing = fc.LogitRule(outcome_model=model).fit(*DATA, WEIGHTS)
        accepting = fc.LogitRule(outcome_model=SCALED).fit(*DATA, WEIGHTS)
    assert np.abs(refusing.predict_outcomes(X) - accepting.predict_outcomes(X)).max() > 0.1


def test_a_step_that_they_cannot_reach_is_named():
    model = make_pipeline(PCA(), AdaBoostRegressor(n_estimators=3))
    with warns("unweighted_step", "'PCA'"):
        fc.LogitRule(outcome_model=model).fit(*DATA, WEIGHTS)


@pytest.mark.parametrize(
    "model",
    [
        FrozenEstimator(LinearRegression().fit(X, Y[:, 0])),
        make_pipeline(FrozenEstimator(LinearRegression().fit(X, Y[:, 0]))),
        DummyRegressor(strategy="constant", constant=1),
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_a_model_that_cannot_differ_between_arms_is_refused(estimator, model):
    with pytest.raises(ValueError, match="afresh within each arm"):
        estimator({0: 1, 1: 1}, outcome_model=model).fit(*DATA)


def gain_with_frozen_propensities(labels):
    arms = np.array(labels)[ARMS]
    frozen = FrozenEstimator(LogisticRegression().fit(X, arms))
    rule = fc.LogitRule().fit(X, arms, Y)
    return fc.evaluate(rule, X, arms, Y, propensity_model=frozen, n_repeats=1).gain[0]


@pytest.mark.parametrize("labels", [["aspirin", "Warfarin"], [1, 2]], ids=str)
def test_a_frozen_propensity_model_is_read_by_its_classes(labels):
    expected = gain_with_frozen_propensities(["aspirin", "warfarin"])
    assert_allclose(gain_with_frozen_propensities(labels), expected, rtol=1e-6)


def test_a_frozen_propensity_model_is_left_alone():
    model = LogisticRegression().fit(X, ARMS)
    frozen = FrozenEstimator(model)
    fc.evaluate(fc.LogitRule().fit(*DATA), *DATA, propensity_model=frozen, n_repeats=1)
    assert model.random_state is None
    assert "random_state" not in vars(frozen)


def test_a_frozen_propensity_model_of_other_classes_is_refused():
    frozen = FrozenEstimator(LogisticRegression().fit(X, ARMS + 1))
    with pytest.raises(ValueError, match="classes of FrozenEstimator are 1, 2"):
        fc.evaluate(fc.LogitRule().fit(*DATA), *DATA, propensity_model=frozen)


class Backwards(LogisticRegression):
    """A classifier that lists its classes in falling order."""

    def fit(self, X, y):
        super().fit(X, 1 - y)
        self.classes_ = np.array([1, 0])
        return self


def test_an_outcome_classifier_is_read_by_its_classes():
    backwards = fc.LogitRule(outcome_model=Backwards()).fit(X, ARMS, Y > 0)
    usual = fc.LogitRule(outcome_model=LogisticRegression()).fit(X, ARMS, Y > 0)
    assert_allclose(backwards.predict_outcomes(X), usual.predict_outcomes(X), atol=1e-6)


@pytest.mark.parametrize("estimator", [fc.LogitRule, fc.CompositeRule])
def test_results_hold_no_rows_of_a_neighbours_model(estimator):
    rule = estimator("constant", outcome_model=KNeighborsRegressor().fit(X, Y)).fit(*DATA)
    draws = fc.bootstrap(rule, *DATA, n_draws=3)
    value = fc.evaluate(rule, *DATA, n_repeats=1)
    kept = pickle.dumps([draws, value])
    assert not any(row.tobytes() in kept for row in X)
