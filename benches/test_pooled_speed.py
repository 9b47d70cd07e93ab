"""The pooled model of one binary outcome, with its choice of shrinkage, on one thread."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp._data.reading import UserData
from fastcomp._engine.interface import load_engine
from fastcomp._nuisance.outcomes.pooled.regression import regress
from fastcomp._nuisance.outcomes.pooled.response import code_response
from fastcomp.inference._inputs import apply_rule


@cache
def outcome_data(n):
    """Return a simulated cohort of n patients, as an outcome model is handed it."""
    data = fc.study.anticoagulation(n).data
    rule = fc.LogitRule(outcome_model="pooled", n_jobs=1).fit(*data)
    return apply_rule(rule, UserData(*data)).analysis.outcome_data


def glum_fit(problem):
    """Return a function that has glum find each arm's coefficients, at the problem's one spread."""
    n_arms = len(problem.offsets)
    q = problem.design.shape[1]
    by_arm = problem.expansion.reshape(n_arms, q, -1)
    wide = np.zeros((len(problem.arms), by_arm.shape[2]))
    for arm in range(n_arms):
        members = problem.arms == arm
        wide[members] = problem.design[members] @ by_arm[arm]
    model = GeneralizedLinearRegressor(
        family="binomial",
        alpha=1 / len(wide),
        l1_ratio=0,
        P2=problem.precisions(problem.spreads[0]),
        fit_intercept=False,
        gradient_tol=1e-7,
    )

    def fit():
        found = model.fit(wide, problem.response, offset=problem.offsets[problem.arms]).coef_
        return by_arm @ found + np.outer(problem.offsets, np.eye(q)[0])

    return fit


@pytest.mark.parametrize("who", ["fastcomp", "reference", "glum"])
@pytest.mark.parametrize("n", [5000, 100_000])
def test_binary_outcome(measure, n, who):
    """Our times include the step in NumPy that gives each column its own prior variance."""
    data = outcome_data(n)
    response = code_response("logit", data, 0)
    one_spread = replace(regress(data, 0, response).problem, spreads=np.array([0.05]))
    runs = {
        "fastcomp": partial(regress, data, 0, response),
        "reference": partial(regress, replace(data, backend="reference"), 0, response),
        "glum": glum_fit(one_spread),
    }
    measure("pooled binary outcome", (n, 21), who, runs[who])
    engine = load_engine("reference" if who == "reference" else "compiled")
    assert_allclose(engine.fit_pooled(one_spread, 1).coefficients, runs["glum"](), atol=1e-6)
