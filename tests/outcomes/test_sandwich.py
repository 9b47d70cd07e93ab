"""The sandwich covariance, against its formula written out."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp._data.reading import UserData
from fastcomp._nuisance.outcomes import sandwich
from fastcomp._nuisance.outcomes.covariance import linear_error
from fastcomp.inference._inputs import apply_rule

N = 300
DATA = fc.study.logit_clinicians(N).data
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, N)


def analysed(**sampling):
    rule = fc.LogitRule().fit(*DATA, **sampling)
    return apply_rule(rule, UserData(*DATA, **sampling)).analysis


def second_arm_covariance(analysis):
    """Return the covariance of the first outcome's coefficients in the second arm."""
    error = linear_error(analysis.cohort, analysis.design, np.ones(2))
    return error.covariance[:, :, 0, :, :, 0].sum(axis=(0, 2))  # both of that arm's codes are +1


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
def test_least_squares_follows_the_formula(weights):
    analysis = analysed(sample_weight=weights)
    members = analysis.cohort.arms == 1
    x = analysis.design[members]
    y = analysis.cohort.outcomes[members, 0]
    w = analysis.cohort.sample_weights[members]
    n, q = x.shape

    bread = np.linalg.inv((x.T * w) @ x)
    residuals = y - x @ bread @ (x.T @ (w * y))
    leverages = w * np.diag(x @ bread @ x.T)
    noise = np.average(residuals**2, weights=w) * n / (n - q)
    meat = (x.T * w**2 * (residuals**2 + leverages * noise)) @ x
    assert_allclose(second_arm_covariance(analysis), bread @ meat @ bread, atol=1e-14)


def test_with_equal_variances_it_is_nearly_hc2():
    analysis = analysed()
    members = analysis.cohort.arms == 1
    fit = sm.OLS(analysis.cohort.outcomes[members, 0], analysis.design[members]).fit()
    assert_allclose(np.diag(second_arm_covariance(analysis)), np.diag(fit.cov_HC2), rtol=0.05)


@pytest.mark.parametrize("n_groups", [10, 70, N])
def test_a_group_that_spans_blocks_is_summed_whole(n_groups, monkeypatch):
    monkeypatch.setattr(sandwich, "_NUMBERS_IN_A_BLOCK", 0)
    monkeypatch.setattr(sandwich, "_LEAST_ROWS_IN_A_BLOCK", 12)
    cohort = analysed(groups=np.arange(N) % n_groups).cohort
    scores = np.random.default_rng(0).normal(size=(N, 3))
    totals = cohort.unit_totals(scores * cohort.leverage_corrections[:, None])
    found = sandwich.score_covariance(cohort, lambda rows: scores[rows], 3)
    assert_allclose(found, totals.T @ totals)
