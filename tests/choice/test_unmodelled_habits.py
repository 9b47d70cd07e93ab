"""The weights' interval allows for habits that the model leaves out."""

import numpy as np
import pytest
from scipy.special import expit

import fastcomp as fc
from fastcomp._choice.logit.overdispersion import overdispersed
from fastcomp._choice.logit.overidentification import minimum_distance
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._data.reading import UserData
from fastcomp.inference._inputs import apply_rule

TRUTH = 0.4


def cohort(seed, spread, n=5000, p=10):
    """Each covariate moves both effects, and sways the choice by a habit of this spread."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    effects = X @ rng.normal(0, 0.5, (p, 2))
    habits = X @ rng.normal(0, spread, p)
    arms = rng.random(n) < expit(effects @ [TRUTH, 1 - TRUTH] + habits)
    return X, arms, arms[:, None] * effects + rng.normal(0, 0.5, (n, 2))


def interval(data):
    low, high = fc.bootstrap(fc.LogitRule().fit(*data), *data, n_draws=19).interval("weights")
    return low[0], high[0]


@pytest.mark.slow
def test_it_covers_despite_them_and_widens_only_with_them():
    widths = {}
    for spread in (0, 0.2):
        low, high = np.transpose([interval(cohort(seed, spread)) for seed in range(25)])
        assert np.mean((low <= TRUTH) & (high >= TRUTH)) >= 0.84
        widths[spread] = np.median(high - low)
    assert widths[0] < 0.1 and widths[0.2] > 2 * widths[0]


@pytest.mark.slow
def test_the_true_weights_are_seldom_rejected_and_false_ones_are():
    def rejects(weight, data):
        rule = fc.LogitRule({0: weight, 1: 1 - weight}).fit(*data)
        return fc.diagnose(rule, *data).figures["stated weights p-value"] < 0.05

    cohorts = [cohort(seed, 0.15) for seed in range(12)]
    assert sum(rejects(TRUTH, data) for data in cohorts) <= 2
    assert sum(rejects(0.9, data) for data in cohorts) >= 10


def test_a_local_minimum_of_the_distance_adds_no_variance():
    """Here the first search stops above the degrees of freedom, and a later one below them."""
    data = fc.study.anticoagulation(2000, random_state=369, clinician="other grounds").data
    form = reduced_form(
        apply_rule(fc.LogitRule(outcome_model="pooled").fit(*data), UserData(*data)).analysis
    )
    assert minimum_distance(form, 0)[0] > form.n_restrictions
    assert overdispersed(form)[0] is form


def test_weights_that_vary_are_not_taken_for_habits():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 5))
    effects = 3 * X[:, :2] + [3, -3]
    first = expit(X[:, 2] - 1)
    arms = rng.random(1000) < expit(0.4 * (first * effects[:, 0] + (1 - first) * effects[:, 1]))
    data = X, arms, arms[:, None] * effects + rng.normal(size=(1000, 2))
    assert "weights_unidentified" not in {
        x.code for x in fc.LogitRule("covariates").fit(*data).findings_
    }
