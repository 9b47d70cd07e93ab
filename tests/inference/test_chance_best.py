"""The share of draws in which each arm is best, and the optimism of the rule's value."""

import pickle

import numpy as np
import pytest
from findings import warns
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr
from sklearn.linear_model import LinearRegression

import fastcomp as fc
from fastcomp import study
from fastcomp.inference._bootstrap.optimism import UtilityErrors

STATED = {0: 1, 1: 1}
ESTIMATORS = [fc.LogitRule, fc.CompositeRule]


def trial(n, effects, seed=0):
    """Arm 1 adds `effects(X)` to the first outcome. The second hardly matters."""
    stream = np.random.default_rng(seed)
    X = stream.normal(size=(n, 3))
    arms = stream.integers(2, size=n)
    outcomes = stream.normal(size=(n, 2)) * [1, 0.001]
    outcomes[:, 0] += arms * effects(X)
    return X, arms, outcomes


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("model", [None, "pooled", ["pooled", None], LinearRegression()], ids=str)
def test_the_recommended_arms_chance_is_the_share_of_draws_that_agree(estimator, model):
    X, arms, outcomes = study.logit_clinicians(400, noise=3).data
    outcomes[:, 0] = outcomes[:, 0] > 1
    rule = estimator("constant", outcome_model=model, withhold=False).fit(X, arms, outcomes)
    draws = fc.bootstrap(rule, X, arms, outcomes, n_draws=20)
    chances = draws.chance_best(X)
    assert_allclose(chances[np.arange(400), rule.predict(X)], draws.agreement, atol=1e-12)


def test_that_holds_for_several_arms_and_patient_specific_weights():
    data = study.logit_clinicians(500, n_arms=3, n_outcomes=3, slopes=(3,)).data
    rule = fc.LogitRule([0]).fit(*data)
    draws = fc.bootstrap(rule, *data, n_draws=20)
    chances = draws.chance_best(data[0])
    assert_allclose(chances[np.arange(500), rule.predict(data[0])], draws.agreement, atol=1e-12)


def test_in_a_trial_it_is_the_normal_probability_that_the_effect_is_positive():
    X, arms, outcomes = data = trial(2000, lambda X: 0.1 * X[:, 0])
    draws = fc.bootstrap(fc.LogitRule(STATED, outcome_model="linear").fit(*data), *data)
    design = np.column_stack([np.ones(2000), X])
    effects = variances = 0
    for arm, sign in ((0, -1), (1, 1)):
        own = design[arms == arm]
        inverse = np.linalg.inv(own.T @ own)
        effects += sign * design @ inverse @ own.T @ outcomes[arms == arm, 0]
        variances += np.sum(design @ inverse * design, axis=1)
    assert_allclose(draws.chance_best(X)[:, 1], ndtr(effects / np.sqrt(variances)), atol=0.06)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("n", [1000, 10_000])
def test_a_known_effect_gives_everyone_the_trials_own_chance(estimator, n):
    X, arms, outcomes = trial(n, lambda X: 0)
    outcomes[:, 0] = np.random.default_rng(1).random(n) < expit(X[:, 0] / 2 - 1)
    known = fc.Pooled("logit", known={(1, 0): np.exp(-0.1 + np.array([0, -0.196, 0.196]))})
    rule = estimator(STATED, lower_is_better=0, outcome_model=[known, "pooled"])
    draws = fc.bootstrap(rule.fit(X, arms, outcomes), X, arms, outcomes, n_draws=100)
    chances = draws.chance_best(X[:200])[:, 1]
    assert np.ptp(chances) < 0.05
    assert np.median(chances) == pytest.approx(ndtr(1), abs=0.11)


@pytest.mark.parametrize(
    "rule",
    [
        fc.LogitRule(outcome_model="pooled"),
        fc.LogitRule([2]),
        fc.LogitRule(outcome_model=LinearRegression()),
        fc.CompositeRule("constant", "constant"),
    ],
    ids=repr,
)
def test_patients_who_are_called_sure_have_that_best_arm(rule):
    clinician = "habit" if isinstance(rule, fc.LogitRule) else "paper"
    cohort = study.logit_clinicians(800, clinician, 3, random_state=0)
    new = study.logit_clinicians(800, clinician, 3, random_state=1)
    chances = fc.bootstrap(rule.fit(*cohort.data), *cohort.data, n_draws=60).chance_best(new.X)
    sure = chances.max(axis=1) >= 0.9
    assert 0.4 < sure.mean() < 0.99
    assert np.mean(chances.argmax(axis=1)[sure] == new.optimal[sure]) > 0.95


def test_an_undetected_modifier_does_not_make_the_harmed_sure_to_benefit():
    wrong = []
    for seed in range(6):
        stream = np.random.default_rng(seed)
        X = stream.normal(size=(2000, 20))
        arms = stream.integers(2, size=2000)
        effects = 0.3 + 0.2 * X[:, 0]
        data = X, arms, (arms * effects)[:, None] + 1.4 * stream.normal(size=(2000, 2))
        draws = fc.bootstrap(
            fc.LogitRule(STATED, outcome_model="pooled").fit(*data), *data, n_draws=99
        )
        wrong += list(draws.chance_best(X[effects < -0.1])[:, 1] >= 0.9)
    assert np.mean(wrong) < 0.15


def test_arms_that_tie_on_every_outcome_share_the_draws():
    X, arms, outcomes = trial(200, lambda X: 0)
    no_effect = fc.Pooled("identity", known={(1, 0): (0, 0, 0)})
    rule = fc.CompositeRule({0: 1, 1: 0}, outcome_model=no_effect)
    rule.fit(X, arms, outcomes)
    assert_array_equal(fc.bootstrap(rule, X, arms, outcomes, n_draws=20).chance_best(X), 0.5)


class Stump:
    """A user's own model, whose changes no line can follow."""

    def fit(self, X, y):
        self.levels_ = np.array([y[X[:, 0] <= 0].mean(), y[X[:, 0] > 0].mean()])
        return self

    def predict(self, X):
        return self.levels_[1 * (X[:, 0] > 0)]


@pytest.mark.parametrize("model", [None, Stump()], ids=["least squares", "own"])
def test_a_patients_chances_ignore_the_other_patients(model):
    data = trial(400, lambda X: 0.2 * X[:, 0])
    draws = fc.bootstrap(fc.LogitRule(STATED, outcome_model=model).fit(*data), *data, n_draws=30)
    assert_allclose(draws.chance_best(data[0][5:6]), draws.chance_best(data[0])[5:6])


def test_too_few_draws_warn():
    data = trial(200, lambda X: X[:, 0])
    draws = fc.bootstrap(fc.LogitRule(STATED).fit(*data), *data, n_draws=18)
    with warns("few_draws", "18.*19"):
        draws.chance_best(data[0])


def test_a_pickle_gives_the_same_chances():
    data = trial(200, lambda X: X[:, 0])
    draws = fc.bootstrap(fc.LogitRule(STATED).fit(*data), *data, n_draws=20)
    copy = pickle.loads(pickle.dumps(draws))
    assert_array_equal(copy.chance_best(data[0]), draws.chance_best(data[0]))


def test_a_pickle_without_the_users_models_says_why_it_cannot():
    data = trial(200, lambda X: X[:, 0])
    draws = fc.bootstrap(fc.LogitRule(STATED, outcome_model=Stump()).fit(*data), *data, n_draws=3)
    with pytest.raises(ValueError, match="Run bootstrap again"):
        pickle.loads(pickle.dumps(draws)).chance_best(data[0])


@pytest.mark.parametrize(
    ("shortfall", "optimism"), [(0, 0.3989), (1.9, 0.3989), (2.1, 0)], ids=["tie", "close", "clear"]
)
def test_optimism_is_the_mean_positive_error_unless_the_other_arm_is_clearly_worse(
    shortfall, optimism
):
    errors = np.zeros((20_000, 2, 1))
    errors[:, 1, 0] = np.random.default_rng(0).normal(size=20_000)
    utilities = np.array([[0], [-shortfall]])
    patient = UtilityErrors(utilities, lambda: iter(errors), np.zeros(1, dtype=int), np.ones(1))
    assert patient.optimism() == pytest.approx(optimism, abs=0.01)


def test_the_values_interval_holds_zero_where_many_covariates_pick_arms_by_luck():
    covered = 0
    for seed in range(10):
        stream = np.random.default_rng(seed)
        X = stream.normal(size=(500, 30))
        data = X, stream.integers(2, size=500), stream.normal(size=(500, 2))
        draws = fc.bootstrap(fc.LogitRule(STATED).fit(*data), *data, n_draws=99)
        low, high = draws.interval("value")
        covered += low < 0 < high
    assert covered >= 9
