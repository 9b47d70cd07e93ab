"""`evaluate` gives what its documented formulas give, in a few lines of NumPy.

The outcome model here ignores the patients that it is fitted on, and the propensities are known. So
no held-out prediction depends on the folds, and the formulas need none.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import skew

import fastcomp as fc

N = 600
WEIGHTS = np.array([0.75, 0.25])
STREAM = np.random.default_rng(0)
X = STREAM.normal(size=(N, 2))
PROPENSITIES = np.column_stack([expit(-X[:, 0]), expit(X[:, 0])])
ARMS = (STREAM.random(N) < PROPENSITIES[:, 1]).astype(int)
OUTCOMES = X + ARMS[:, None] * (X[:, 1:] + 0.2) + STREAM.normal(size=(N, 2))
PATIENTS = np.arange(N)
MEANS = np.column_stack([X[:, 0], X[:, 0] + X[:, 1]])  # under each arm, for either outcome
RULE = MEANS.argmax(axis=1)


class Fixed:
    """It gives MEANS. Confounding raises the treated arm's x0, which tells it its arm."""

    def fit(self, X, y, sample_weight=None):
        self.treated_ = X[:, 0].mean() > 0
        return self

    def predict(self, X):
        return X[:, 0] + self.treated_ * X[:, 1]


def evaluate(outcomes=OUTCOMES, n_repeats=1, method="dr", population=None, **sampling):
    rule = fc.LogitRule(dict(enumerate(WEIGHTS)), outcome_model=Fixed())
    rule.fit(X, ARMS, outcomes, **sampling)
    options = {"propensity": PROPENSITIES, "n_repeats": n_repeats, "method": method}
    return fc.evaluate(rule, X, ARMS, outcomes, population=population, **options, **sampling)


def scores(policy, y, means=MEANS, sample_weight=None):
    w = (policy == ARMS) / PROPENSITIES[PATIENTS, ARMS]
    w /= np.average(w, weights=sample_weight)
    r = y - means[PATIENTS, ARMS]
    c = np.average(w * r, weights=sample_weight)
    return means[PATIENTS, policy] + c + w * (r - c)


def mean_and_error(score):
    return score.mean(), score.std(ddof=1) / np.sqrt(N)


def ends(score):
    """Hall's cubic is solved numerically, and gives the end that lies beyond Wald's."""
    mean, error = mean_and_error(score)
    s = skew(score) / np.sqrt(N)

    def excess(t, z):
        return t + s * t**2 / 3 + s**2 * t**3 / 27 + s / 6 - z

    low, high = (mean - error * brentq(excess, -50, 50, z) for z in (1.959964, -1.959964))
    return min(low, mean - 1.959964 * error), max(high, mean + 1.959964 * error)


@pytest.mark.parametrize(("method", "means"), [("dr", MEANS), ("ipw", 0 * MEANS)])
def test_the_value(method, means):
    found = evaluate(method=method)
    expected = mean_and_error(scores(RULE, OUTCOMES @ WEIGHTS, means))
    assert_allclose((found.value[0], found.value_se[0]), expected, rtol=1e-12)


def test_the_gain():
    found = evaluate()
    composite = OUTCOMES @ WEIGHTS
    expected = mean_and_error(scores(RULE, composite) - composite)
    assert_allclose((found.gain[0], found.gain_se[0]), expected, rtol=1e-12)


@pytest.mark.parametrize("k", [0, 1])
def test_the_average_effect(k):
    found = evaluate().effects.to_frame().iloc[k]
    score = scores(1, OUTCOMES[:, k]) - scores(0, OUTCOMES[:, k])
    effect, error = mean_and_error(score)
    assert_allclose((found.effect, found.se), (effect, error), rtol=1e-12)
    assert_allclose((found.low, found.high), ends(score), rtol=1e-6)


def test_sample_weights():
    sample_weight = np.exp(X[:, 1] / 2)
    found = evaluate(sample_weight=sample_weight)
    score = scores(RULE, OUTCOMES @ WEIGHTS, sample_weight=sample_weight)
    s = sample_weight / sample_weight.sum()
    variance = np.sum((s * (score - s @ score)) ** 2 / (1 - s))
    assert_allclose((found.value[0], found.value_se[0] ** 2), (s @ score, variance), rtol=1e-12)


def test_groups_get_the_jackknife():
    groups = np.sqrt(PATIENTS).astype(int)
    composite = OUTCOMES @ WEIGHTS
    estimate = scores(RULE, composite).mean()
    without = []
    for group in np.unique(groups):
        kept = 1.0 * (groups != group)
        without.append(np.average(scores(RULE, composite, sample_weight=kept), weights=kept))
    variance = (1 - 1 / len(without)) * np.sum((estimate - np.array(without)) ** 2)
    assert_allclose(evaluate(groups=groups).value_se[0] ** 2, variance, rtol=1e-10)


def test_groups_of_one_are_no_groups():
    assert_allclose(evaluate(groups=PATIENTS).value_se, evaluate().value_se, rtol=1e-12)


def test_a_rare_event_is_allowed_two_more():
    events = 1.0 * (PATIENTS % 40 == 0)
    found = evaluate(np.column_stack([events, OUTCOMES[:, 1]]))
    w = ARMS / PROPENSITIES[:, 1]
    followers = w.sum() ** 2 / (w @ w)
    variance = mean_and_error(scores(1, events))[1] ** 2 + 2 / (followers + 4) / followers
    assert_allclose(found.outcomes_se[found.policies.index("all 1"), 0] ** 2, variance, rtol=1e-12)


def plain_scores(policy, y):
    w = (policy == ARMS) / PROPENSITIES[PATIENTS, ARMS]
    return MEANS[PATIENTS, policy] + w * (y - MEANS[PATIENTS, ARMS])


def test_the_returned_scores_are_not_normalised():
    assert_allclose(evaluate().scores[:, 1, 0], plain_scores(1, OUTCOMES[:, 0]), atol=1e-12)


def test_each_outcomes_change_from_standard_care():
    y = OUTCOMES[:, 1]
    score = scores(RULE, y) - y
    found = evaluate().difference("learned rule", "standard care", outcome="y1")
    assert_allclose(found, (score.mean(), *ends(score)), rtol=1e-6)


@pytest.mark.parametrize("population", [X[:, 1] > -0.5, {"received": 1}])
def test_a_populations_groups_get_the_jackknife(population):
    groups = np.sqrt(PATIENTS).astype(int)
    y = OUTCOMES @ WEIGHTS
    members = standing_for = population
    if isinstance(population, dict):
        members, standing_for = ARMS == 1, PROPENSITIES[:, 1]
    modelled = MEANS[PATIENTS, RULE]
    terms = members * modelled + standing_for * (plain_scores(RULE, y) - modelled)
    without = [terms[groups != g].sum() / members[groups != g].sum() for g in np.unique(groups)]
    estimate = terms.sum() / members.sum()
    n_groups = len(np.unique(groups[standing_for > 0]))
    variance = (1 - 1 / n_groups) * np.sum((estimate - np.array(without)) ** 2)
    found = evaluate(groups=groups, population=population)
    assert_allclose((found.value[0], found.value_se[0] ** 2), (estimate, variance), rtol=1e-10)


def test_the_risk_ratio_has_the_delta_methods_interval():
    events = 1.0 * (OUTCOMES[:, 0] > 0.5)
    found = evaluate(np.column_stack([events, OUTCOMES[:, 1]]))
    untreated, treated = (scores(arm, events) for arm in (0, 1))
    variance = mean_and_error(treated / treated.mean() - untreated / untreated.mean())[1] ** 2
    for arm, own in enumerate((untreated, treated)):
        w = (arm == ARMS) / PROPENSITIES[:, arm]
        followers = w.sum() ** 2 / (w @ w)
        variance += 2 / (followers + 4) / followers / own.mean() ** 2
    ends = np.exp(1.959964 * np.sqrt(variance) * np.array([0, -1, 1]))
    table = found.effects.to_frame()[["risk ratio", "ratio low", "ratio high"]]
    assert_allclose(table.iloc[0], treated.mean() / untreated.mean() * ends, rtol=1e-6)
    assert table.iloc[1].isna().all()
