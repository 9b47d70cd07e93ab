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
from fastcomp._outcomes.pooled.regression import code_response, regress
from fastcomp.inference._inputs import apply_rule


@cache
def regression(n):
    """It includes the step in NumPy that gives each column its own prior variance."""
    data = fc.study.anticoagulation(n).data
    rule = fc.LogitRule(outcome_model="pooled", n_jobs=1).fit(*data)
    outcomes = apply_rule(rule, UserData(*data)).outcome_data
    return partial(regress, outcomes, 0, code_response("logit", outcomes, 0))


def glum_fit(problem):
    """At the one spread that the problem has. It returns each arm's coefficients."""
    arms, q = len(problem.offsets), problem.design.shape[1]
    by_arm = problem.expansion.reshape(arms, q, -1)
    wide = np.zeros((len(problem.arms), by_arm.shape[2]))
    for arm in range(arms):
        wide[problem.arms == arm] = problem.design[problem.arms == arm] @ by_arm[arm]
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
    run = regression(n)
    fixed = replace(run().problem, spreads=np.array([0.05]))
    runs = {
        "fastcomp": run,
        "reference": partial(run.func, replace(run.args[0], backend="reference"), *run.args[1:]),
        "glum": glum_fit(fixed),
    }
    measure("pooled binary outcome", (n, 21), who, runs[who])
    ours = load_engine("reference" if who == "reference" else "compiled").fit_pooled(fixed, 1)
    assert_allclose(ours.coefficients, runs["glum"](), atol=1e-6)
