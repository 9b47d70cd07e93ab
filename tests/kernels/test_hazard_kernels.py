"""Cox's model and the means from hazards, against their twins and other people's fits."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import helmert

from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs, RiskSets
from fastcomp._engine.interface import load_engine
from fastcomp._engine.pooled_records import PooledProblem

ENGINES = COMPILED, REFERENCE = load_engine("compiled"), load_engine("reference")
BINS = 12


def cox_problem(seed, n, q, n_arms, stratified=False, delayed=False):
    rng = np.random.default_rng(seed)
    design, arms = rng.normal(size=(n, q)), rng.permutation(n) % n_arms
    design[:, 0] = 1
    start = rng.integers(0, 4, n) * delayed
    death = start + rng.exponential(8 * np.exp(0.5 * arms - 0.7 * design[:, -1]))
    end = rng.uniform(start, BINS)
    stop = np.ceil(np.minimum(death, end)).astype(np.int64)
    return PooledProblem(
        design=design,
        arms=arms,
        response=1.0 * (death < end),
        weights=rng.uniform(0.5, 1.5, n),
        link="log",
        coding=helmert(n_arms).T.copy(),
        offsets=np.zeros(n_arms),
        ridge=np.ones(q + n_arms - 1),
        spreads=np.geomspace(0.01, 3, 12) / np.sqrt(q),
        dispersed=False,
        term_arms=np.zeros((0, n_arms)),
        risk_sets=RiskSets(arms, start, stop, n_arms, BINS, stratified),
    )


@pytest.mark.usefixtures("instruction_set")
@given(*(st.integers(*ends) for ends in [(0, 999), (40, 400), (1, 7), (2, 4), (0, 1), (0, 1)]))
def test_the_fit_equals_its_twin(seed, n, q, arms, stratified, delayed):
    problem = cox_problem(seed, n, q, arms, stratified, delayed)
    for ours, twin in zip(*(engine.fit_pooled(problem, 1) for engine in ENGINES), strict=True):
        assert_allclose(ours, twin, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("stratified", [False, True])
def test_without_its_priors_it_is_breslows_cox_model(stratified, delayed):
    problem = cox_problem(0, 600, 4, 2, stratified, delayed)
    flat = {"ridge": np.full(5, 1e-8), "spreads": np.array([1e-7])}
    problem = replace(problem, weights=np.ones(600), **flat)
    solution, sets = COMPILED.fit_pooled(problem, 1), problem.risk_sets
    columns = np.column_stack([problem.design[:, 1:], *[problem.arms] * (not stratified)])
    theirs = sm.PHReg(
        sets.stop,
        columns,
        problem.response,
        sets.start + 0.5,
        problem.arms * stratified,
        ties="breslow",
    ).fit()
    first, second = solution.coefficients
    ours = np.append(first[1:], second[0] - first[0])
    assert_allclose(ours[: len(theirs.params)], theirs.params, atol=1e-6)
    expansion = problem.expansion[:, :5]
    covariance = np.linalg.inv(expansion.T @ solution.times_information(expansion))
    assert_allclose(covariance[1:4, 1:4], theirs.cov_params()[:3, :3], rtol=1e-3, atol=1e-6)


def test_threads_do_not_change_the_fit():
    problem = cox_problem(0, 30_000, 4, 3, delayed=True)
    assert_array_equal(*(COMPILED.fit_pooled(problem, threads).candidates for threads in (1, 2)))


@pytest.mark.parametrize("engine", ENGINES)
def test_two_bins_by_hand(engine):
    hazards = Hazards(np.array([[1.0, 1.0], [1.0, 1.0]]), np.array([[0.1, 0.2], [0.4, 0.3]]))
    payoffs = Payoffs(np.array([0]), np.array([[10.0, 5.0]]))
    assert_allclose(engine.expected_payoffs(hazards, payoffs, 1), [[1.5, 1.5]])
    # Half are lost between the bins, as the first patient was. The second had the event after that.
    lost, entry = (Hazards(np.ones((1, 2)), np.array([row])) for row in ([0, 0.5], [1.0, 0]))
    seen = np.array([[0, 0], [1, 2], [0, 1]])
    histories = Histories(*seen, np.array([[0, 5.0]]), lost, entry, 0.01)
    assert_allclose(engine.augmented_payoffs(hazards, payoffs, histories, 1), [[1, 1 + 2 * 4]])


@pytest.mark.usefixtures("always_parallel")
@pytest.mark.parametrize(("n", "causes", "bins"), [(1, 1, 1), (64, 2, 7), (333, 3, 50)])
def test_the_means_equal_their_twins(n, causes, bins):
    rng = np.random.default_rng(n)
    hazards, lost, entry = (
        Hazards(rng.lognormal(0, 1.5, (count, n)), rng.random((count, bins)) / bins)
        for count in (causes, 1, 1)
    )
    payoffs = Payoffs(rng.integers(causes, size=2), rng.random((2, bins)))
    start, stop = np.sort(rng.integers(bins + 1, size=(2, n)), axis=0)
    histories = Histories(
        start, stop, rng.integers(2, size=n), rng.random((2, n)), lost, entry, 0.02
    )
    assert_allclose(*(x.expected_payoffs(hazards, payoffs, 2) for x in ENGINES), atol=1e-12)
    augmented = (x.augmented_payoffs(hazards, payoffs, histories, 2) for x in ENGINES)
    assert_allclose(*augmented, atol=1e-9)
