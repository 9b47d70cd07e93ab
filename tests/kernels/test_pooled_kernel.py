"""The pooled regression's kernel, against its twin and against other people's fits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import helmert
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.linear_model import LogisticRegression

from fastcomp._engine.interface import load_engine
from fastcomp._engine.pooled_records import LINKS, PooledProblem

COMPILED, REFERENCE = load_engine("compiled"), load_engine("reference")


def make_problem(seed, n, q, arms, link, variation=0.3, n_terms=0):
    rng = np.random.default_rng(seed)
    design, given = rng.normal(size=(n, q)), rng.permutation(n) % arms
    design[:, 0] = 1
    eta = design @ rng.normal(size=q) / (2 * np.sqrt(q)) + variation * (given == 1) * design[:, -1]
    response = {
        "identity": eta + rng.normal(size=n),
        "logit": 1.0 * (rng.logistic(size=n) < eta - 1),
        "log": np.exp(eta) * rng.exponential(size=n),
    }[link]
    return PooledProblem(
        design=design,
        arms=given,
        response=response,
        weights=rng.uniform(0.5, 1.5, n),
        link=link,
        coding=helmert(arms).T.copy(),
        offsets=rng.normal(0, 0.2, arms),
        ridge=np.ones(q + arms - 1),
        spreads=np.geomspace(0.01, 3, 12) / np.sqrt(q),
        dispersed=link != "logit",
        term_arms=1.0 * (rng.random((n_terms, arms)) < 0.6),
    )


def wide_design(problem):
    """A column for each unknown."""
    by_arm = problem.expansion.reshape(len(problem.offsets), problem.design.shape[1], -1)
    return np.einsum("iq,iqu->iu", problem.design, by_arm[problem.arms])


def predictors(problem):
    coefficients = COMPILED.fit_pooled(problem, 1).coefficients
    return np.sum(problem.design * coefficients[problem.arms], axis=1)


@pytest.mark.usefixtures("instruction_set")
@given(
    st.integers(0, 1000),
    st.integers(20, 400),
    st.integers(1, 9),
    st.integers(2, 5),
    st.sampled_from(LINKS),
    st.booleans(),
    st.integers(0, 3),
)
def test_it_equals_its_twin(seed, n, q, arms, link, all_known, n_terms):
    problem = make_problem(seed, n, q, arms, link, n_terms=min(n_terms, q - 1))
    if all_known:
        problem = replace(problem, coding=np.zeros((arms, 0)), ridge=np.ones(q))
    for ours, twin in zip(
        COMPILED.fit_pooled(problem, 1), REFERENCE.fit_pooled(problem, 1), strict=True
    ):
        assert_allclose(ours, twin, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("link", LINKS)
def test_threads_change_nothing(link):
    problem = make_problem(0, 30_000, 4, 3, link)
    one, two = (COMPILED.fit_pooled(problem, threads) for threads in (1, 2))
    assert_array_equal(one.candidates, two.candidates)
    assert_allclose(one.candidates, REFERENCE.fit_pooled(problem, 1).candidates, atol=1e-9)


@pytest.mark.parametrize("link", LINKS)
def test_without_a_prior_it_equals_statsmodels(link):
    problem = make_problem(1, 2000, 4, 3, link)
    problem = replace(problem, ridge=1e-12 * problem.ridge, spreads=np.array([1e6]))
    family = {"identity": "Gaussian", "logit": "Binomial", "log": "Poisson"}[link]
    offset, design = problem.offsets[problem.arms], wide_design(problem)
    theirs = sm.GLM(
        problem.response,
        design,
        getattr(sm.families, family)(),
        offset,
        var_weights=problem.weights,
    )
    assert_allclose(predictors(problem), design @ theirs.fit(tol=1e-13).params + offset, atol=1e-7)


def test_at_one_penalty_it_equals_scikit_learn():
    problem = replace(
        make_problem(2, 1500, 6, 2, "logit"), spreads=np.array([0.05]), offsets=np.zeros(2)
    )
    scaled = wide_design(problem) / np.sqrt(problem.precisions(0.05))
    theirs = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    theirs.fit(scaled, problem.response, problem.weights)
    assert_allclose(predictors(problem), theirs.decision_function(scaled), atol=1e-7)


def test_chances_are_the_normal_marginal_likelihood():
    problem = replace(make_problem(3, 150, 4, 3, "identity"), weights=np.ones(150))
    solution, design = COMPILED.fit_pooled(problem, 1), wide_design(problem)
    logs = [
        multivariate_normal.logpdf(
            problem.response,
            problem.offsets[problem.arms],
            design / problem.precisions(spread) @ design.T + solution.dispersion * np.eye(150),
        )
        for spread in problem.spreads
    ]
    assert_allclose(solution.probabilities, softmax(logs), atol=1e-9)
