"""Every vector primitive, through the kernels that use it, on the fastest instruction set.

These tests need NumPy and SciPy alone, and are short enough to run on an emulated processor.
"""

import platform

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastcomp as fc
from fastcomp import kernels, reference
from fastcomp._choice.threshold.planning import make_problem
from fastcomp._engine.interface import load_engine
from fastcomp._engine.threshold_records import Plan
from fastcomp.kernels._core import machine


def case(n, p, outcomes):
    rng = np.random.default_rng(n + p)
    design, contrasts = rng.normal(size=(n, p)), rng.normal(size=(n, outcomes))
    design[:, 0] = 1
    return design, contrasts, (contrasts.sum(axis=1) >= 0) == (rng.random(n) < 0.7), rng


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
def test_pooled_fits_match(link):
    design, contrasts, treated, _ = case(333, 5, 2)
    outcomes = contrasts > 0 if link == "logit" else np.exp(contrasts + design[:, 1:3])
    ours, twin = (
        fc.LogitRule({0: 1, 1: 1}, outcome_model=fc.Pooled(link), backend=backend)
        .fit(design[:, 1:], treated, outcomes)
        .predict_outcomes(design[:, 1:])
        for backend in ("compiled", "reference")
    )
    assert_allclose(ours, twin, rtol=1e-7, atol=1e-9)


def test_searches_for_curves_match():
    design, noise, treated, _ = case(400, 5, 2)
    X = design[:, 1:]
    outcomes = noise + 3 * np.column_stack([np.abs(X[:, 0]), (X[:, 1] > 0) * X[:, 2]])
    ours, twin = (
        fc.LogitRule({0: 1, 1: 1}, outcome_model="flexible", backend=backend).fit(
            X, treated, outcomes
        )
        for backend in ("compiled", "reference")
    )
    assert "together" in ours.summary()
    assert_allclose(ours.predict_outcomes(X), twin.predict_outcomes(X), rtol=1e-7, atol=1e-9)


def test_arm_runs_neon():
    on_arm = platform.machine().lower() in ("aarch64", "arm64")
    assert (machine.instruction_sets()[0] == "neon") == on_arm


@pytest.mark.parametrize(
    ("n", "p", "outcomes"), [(130, 3, 2), (333, 11, 2), (200, 4, 3), (4000, 2, 3)]
)
def test_agreement_and_chains(n, p, outcomes):
    design, contrasts, treated, rng = case(n, p, outcomes)
    size = (outcomes - 1) * p
    arguments = design, contrasts, treated, rng.normal(size=size)
    assert_array_equal(kernels.agreement(*arguments), reference.agreement(*arguments))
    walk = (
        design,
        design,
        contrasts,
        treated,
        np.zeros(size),
        rng.normal(0, 30 / n, (150, size)),
        rng.random(150),
    )
    ours, theirs = kernels.metropolis(*walk), reference.metropolis(*walk)
    assert_array_equal(ours.accepted, theirs.accepted)
    assert_allclose(ours.beta, theirs.beta, atol=1e-7)


@pytest.mark.parametrize("outcomes", [2, 3])
def test_chains_among_twins(outcomes):
    """Twins share the arm, the contrasts and the utility design, but not the accuracy design."""
    kinds, contrasts, _, rng = case(90, 3, outcomes)
    own, _, treated, _ = case(900, 4, outcomes)
    rows = rng.integers(90, size=900)
    size = (outcomes - 1) * 3
    steps = rng.normal(0, 0.2, (200, size))
    walk = kinds[rows], own, contrasts[rows], treated, np.zeros(size), steps, rng.random(200)
    ours, theirs = kernels.metropolis(*walk), reference.metropolis(*walk)
    assert 10 < ours.accepted.sum() < 190
    assert_array_equal(ours.accepted, theirs.accepted)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8)


def test_the_sweep_with_many_columns():
    arguments = case(600, 35, 2)[:3]
    ours, theirs = kernels.constant_search(*arguments), reference.constant_search(*arguments)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8)


def test_rough_fits_in_single_precision():
    design, contrasts, treated, rng = case(700, 38, 2)
    problem = make_problem(design[:, :1].copy(), design, contrasts, treated, "", penalised=True)
    rough, exact = (
        load_engine("compiled").search(problem, Plan(average=True, rough=own), [rng], 1)
        for own in (True, False)
    )
    assert rough.score != exact.score
    assert_allclose(rough.constant_weights, exact.constant_weights, atol=1e-3)


@pytest.mark.parametrize("n_arms", [2, 4])
def test_the_conditional_logit(n_arms):
    design, _, _, rng = case(301, 2, 2)
    arguments = rng.normal(size=(301, n_arms, 3)), rng.integers(n_arms, size=301)
    settings = {"habit_design": design, "sample_weight": rng.random(301)}
    ours, theirs = (each.conditional_logit(*arguments, **settings) for each in (kernels, reference))
    assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-9)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-9)


def test_the_argmin():
    slopes, features, _, rng = case(150, 3, 4)
    arguments = rng.random(150), features, slopes, rng.normal(size=(3, 4))
    assert_allclose(
        kernels.k_tilde_argmin(*arguments), reference.k_tilde_argmin(*arguments), atol=1e-8
    )


def test_whole_fits_on_two_threads():
    cohort = fc.study.patient_specific(500)
    rule = fc.CompositeRule(n_jobs=2).fit(*cohort.data)
    assert rule.rhat_ <= 1.02 and cohort.error_rate(rule.predict(cohort.X)) < 0.1
