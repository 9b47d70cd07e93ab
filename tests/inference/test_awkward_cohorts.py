"""Cohorts and models that look ordinary, and would give a wrong number without a word."""

import numpy as np
import pytest
from findings import codes, message
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor, VotingClassifier, VotingRegressor
from sklearn.feature_selection import RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fastcomp as fc
from fastcomp import study

STATED = {0: 1, 1: 1}


def curved(n=400):
    stream = np.random.default_rng(0)
    X = stream.normal(size=(n, 2))
    arms = stream.binomial(1, 1 / (1 + np.exp(-X[:, 0])))
    return X, arms, arms[:, None] * X**2 + stream.normal(size=(n, 2))


def test_a_hospital_that_is_most_of_one_arm_widens_the_intervals():
    groups, covered = np.r_[np.zeros(200, int), np.repeat(np.arange(1, 181), 10)], 0
    for seed in range(20):
        stream = np.random.default_rng(seed)
        arms = 1 * (stream.random(2000) < np.where(groups == 0, 0.8, 0.06))
        X, noise = stream.normal(size=(2, 2000, 2))
        data = X, arms, X + 0.5 * stream.normal(size=(181, 2))[groups] * arms[:, None] + noise
        rule = fc.LogitRule(STATED).fit(*data, groups=groups)
        effects = fc.evaluate(rule, *data, groups=groups, n_repeats=1).effects.to_frame()
        covered += ((effects.low < 0) & (effects.high > 0)).sum()
    assert "few_groups" in [finding.code for finding in rule.findings_]
    assert covered >= 32


class PassesOn(LinearRegression):
    def fit(self, X, y, **arguments):
        return super().fit(X, y, **arguments)


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), PassesOn()),
        make_pipeline(StandardScaler(), RidgeCV([1e-9], scoring="neg_mean_squared_error")),
        make_pipeline(RFECV(LinearRegression(), min_features_to_select=2), LinearRegression()),
    ],
)
def test_weights_reach_a_pipeline_that_cannot_route_them(model):
    data = curved()
    weights = np.exp(data[0][:, 0])
    ours, plain = (
        fc.LogitRule(STATED, outcome_model=each).fit(*data, weights).predict_contrasts(data[0])
        for each in (model, "linear")
    )
    assert_allclose(ours, plain, atol=1e-6)


def test_a_frozen_outcome_model_is_refused_whatever_wraps_it():
    X, arms, outcomes = curved()
    frozen = FrozenEstimator(LinearRegression().fit(X, outcomes[:, 0]))
    for model in (
        TransformedTargetRegressor(frozen, transformer=StandardScaler()),
        VotingRegressor([("old", frozen), ("new", Ridge())]),
    ):
        with pytest.raises(ValueError, match="frozen"):
            fc.LogitRule(STATED, outcome_model=model).fit(X, arms, outcomes)


@pytest.mark.parametrize(
    "wrap", [CalibratedClassifierCV, lambda model: VotingClassifier([("a", model)], voting="soft")]
)
def test_a_wrapped_frozen_propensity_model_ignores_how_the_arms_sort(wrap):
    X, arms, outcomes = curved()
    gains = []
    for names in (["aspirin", "warfarin"], ["aspirin", "Warfarin"]):
        data = X, np.array(names)[arms], outcomes
        model = wrap(FrozenEstimator(LogisticRegression(tol=1e-10).fit(*data[:2])))
        rule = fc.LogitRule(STATED).fit(*data)
        gains.append(fc.evaluate(rule, *data, propensity_model=model, n_repeats=1).gain[0])
    assert_allclose(*gains, rtol=1e-3)


def test_a_model_that_learns_one_constant_is_accepted():
    X, arms, outcomes = curved()
    outcomes[:, 0] = np.maximum(X[:, 1] - 1.3, 0) * (np.arange(400) % 3 == 0)
    median = GradientBoostingRegressor(loss="absolute_error", n_estimators=3, min_samples_leaf=50)
    rule = fc.LogitRule(STATED, outcome_model=[median, None]).fit(X, arms, outcomes)
    assert not rule.predict_contrasts(X)[:, 0].any()


def test_noisy_effects_under_the_right_model_are_not_called_a_misfit():
    data = study.logit_clinicians(4000, noise=10, random_state=14).data
    diagnosis = fc.diagnose(fc.LogitRule().fit(*data), *data)
    assert "no_model_fits" not in diagnosis.codes
    assert "noisy effects" in " ".join(str(diagnosis).split())


def test_whether_a_weight_is_identified_ignores_the_order_of_the_outcomes():
    X, arms, outcomes = study.logit_clinicians(
        500, noise=3, n_outcomes=3, n_arms=3, slopes=(0, 0, 3), random_state=9
    ).data
    weights = np.random.default_rng(9).lognormal(0, 0.5, 500)
    for order in ([0, 1, 2], [2, 0, 1]):
        rule = fc.LogitRule().fit(X, arms, outcomes[:, order], weights)
        assert "weights_unidentified" in [finding.code for finding in rule.findings_]


def test_infinite_groups_are_refused():
    groups = np.r_[np.inf, np.arange(399) // 4]
    with pytest.raises(ValueError, match="infinite"):
        fc.LogitRule().fit(*curved(), groups=groups)


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("followers", ["nobody", "one patient", "one group"])
def test_a_policy_that_hardly_anyone_followed_gets_no_verdict(method, followers):
    X, arms, outcomes = data = curved()
    groups = np.arange(400) // 10 if followers == "one group" else None
    n_followers = {"nobody": 0, "one patient": 1, "one group": 10}[followers]
    policy = np.where(np.arange(400) < n_followers, arms, 1 - arms)
    rule = fc.LogitRule(STATED).fit(*data, groups=groups)
    value = fc.evaluate(rule, *data, groups=groups, compare={"odd": policy}, method=method)
    assert np.isfinite(value.gain_se).tolist() == [name != "odd" for name in value.policies]
    assert "nan" not in str(value)


@pytest.mark.parametrize(("harm_kept", "rejected"), [(1, False), (0.2, True)])
def test_an_own_model_that_biases_the_weights_is_cautioned(harm_kept, rejected):
    class Shrunken(LinearRegression):
        def predict(self, X):
            return harm_kept * super().predict(X)

    data = study.logit_clinicians(3000).data
    rule = fc.LogitRule(outcome_model=[LinearRegression(), Shrunken()]).fit(*data)
    assert ("estimate_rejected" in codes(fc.bootstrap(rule, *data, n_draws=2))) == rejected


@pytest.mark.parametrize("propensity", [None, [0.5, 0.5]])
def test_a_dominant_patients_remedy_is_never_to_clip_more(propensity):
    X, arms, outcomes = curved()
    outcomes[7, 0] = 500
    rule = fc.LogitRule(STATED).fit(X, arms, outcomes)
    known = dict(enumerate(propensity)) if propensity else None
    value = fc.evaluate(rule, X, arms, outcomes, propensity=known, n_repeats=1)
    assert value.influential_rows.tolist() == [7]
    assert "clip" not in message(value, "dominant_patients")
