"""The shortcuts that large problems take, against the exact kernels and the reference."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcomp as fc
from fastcomp import study
from fastcomp._choice.logit import bootstrap as logit_bootstrap
from fastcomp._choice.threshold import bootstrap, planning
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._data.reading import UserData
from fastcomp._engine.interface import load_engine
from fastcomp._engine.threshold_records import Plan
from fastcomp._nuisance.outcomes.basis import orthonormalise
from fastcomp._runtime.seeds import streams
from fastcomp.inference._inputs import apply_rule

COMPILED, REFERENCE = load_engine("compiled"), load_engine("reference")


def with_rare_levels(n, columns, seed=0):
    X, arms, outcomes = study.patient_specific(n, n_covariates=columns, random_state=seed).data
    rare = np.zeros((n, 4))
    for j, count in enumerate((10, 11, 12, 24)):
        rare[np.random.default_rng(j).choice(n, count, replace=False), j] = 1
    return np.hstack([X, rare]), arms, outcomes


COHORTS = {
    "rare levels": lambda: with_rare_levels(1500, 26),
    "few patients": lambda: study.patient_specific(600, n_covariates=45).data,
    "two modes": lambda: study.anticoagulation(4000).data,
    "no signal": lambda: study.logit_clinicians(30_000, noise=30).data,
}


def search_of(data, utility="constant", **settings):
    rule = fc.CompositeRule(utility, **settings).fit(*data)
    analysis = apply_rule(rule, UserData(*data)).analysis
    return analysis, *bootstrap.refit_search(analysis, analysis.predictions.policy.utility_basis)


def rough_error(problem, plan, stream):
    """In posterior standard deviations."""
    ends, scores = COMPILED.sweep_scores(problem, 30.0)
    mass, middles = np.exp(scores - scores.max()) * np.ptp(ends, axis=1), ends.mean(axis=1)
    mean = np.average(middles, weights=mass)
    spread = np.sqrt(np.average((middles - mean) ** 2, weights=mass))
    found = COMPILED.search(problem, plan, [stream], 1)
    return abs(found.constant_weights[0] - mean) / spread


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", COHORTS)
def test_a_rough_posterior_mean_is_within_a_twentieth_of_a_standard_deviation(name):
    _, problem, plan = search_of(COHORTS[name]())
    assert plan.rough
    for stream in streams(0, "bootstrap", 5):
        noise = 0.3 * problem.contrasts.std(axis=0) * stream.normal(size=problem.contrasts.shape)
        drawn = replace(problem, contrasts=problem.contrasts + noise)
        assert rough_error(drawn, plan, stream) < 1 / 20


def test_a_narrow_mode_is_found():
    """Two groups have different weights, and clinicians seldom err, so each flip counts a lot."""
    n = 8500
    for seed in range(10):
        stream = np.random.default_rng(seed)
        X = stream.normal(size=(n, 10))
        X[:, 5] = X[:, 5] > 0
        contrasts = X[:, :4] @ stream.normal(size=(4, 2))
        weights = np.where(X[:, 5], *stream.uniform(0.1, 0.9, 2))
        best = weights * contrasts[:, 0] + (1 - weights) * contrasts[:, 1] > 0
        treated = best == (stream.random(n) < 0.99)
        _, design = orthonormalise(X, list(range(10)))
        arrays = np.ones((n, 1)), design, contrasts, treated
        problem = planning.make_problem(*arrays, "posterior", penalised=True)
        assert rough_error(problem, Plan(average=True, rough=True), stream) < 1 / 20


def test_a_distant_mode_is_found_when_covariates_are_skewed():
    stream = np.random.default_rng(754)
    n = stream.choice([1200, 2500, 5000])
    X = np.exp(1.5 * stream.normal(size=(n, 21)))
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    contrasts = Z[:, :6] @ stream.normal(size=(6, 2)) + stream.normal(size=2)
    weights = np.where(Z[:, 6] > 0, *stream.uniform(0.05, 0.95, 2))
    best = weights * contrasts[:, 0] + (1 - weights) * contrasts[:, 1] > 0
    intercept = stream.choice([0.5, 1.5, 3, 5])
    chances = stream.random(n)
    log_odds = intercept + stream.choice([0, 1, 2]) * Z[:, 7]
    treated = best == (chances < 1 / (1 + np.exp(-log_odds)))
    _, design = orthonormalise(X, list(range(21)))
    arrays = np.ones((n, 1)), design, contrasts, treated
    problem = planning.make_problem(*arrays, "posterior", penalised=True)
    assert rough_error(problem, Plan(average=True, rough=True), stream) < 1 / 20


def test_tied_patients_cannot_hide_a_mode():
    stream, n = np.random.default_rng(0), 16_000
    X = 1.0 * (stream.random((n, 7)) < 0.4)
    _, problem, plan = search_of((X, stream.integers(2, size=n), stream.normal(size=(n, 2))))
    for _ in range(40):
        contrasts = problem.accuracy_design @ stream.normal(size=(8, 2))
        treated = stream.random(n) < 1 / (1 + np.exp(-1 - 3 * contrasts @ stream.dirichlet([1, 1])))
        drawn = replace(problem, contrasts=contrasts, treated=treated)
        rough, exact = (
            COMPILED.search(drawn, replace(plan, rough=own), [stream], 1).constant_weights
            for own in (True, False)
        )
        assert_allclose(rough, exact, atol=1e-3)


def test_rough_refits_agree_with_exact_ones_and_ignore_the_threads():
    analysis, problem, plan = search_of(COHORTS["rare levels"]())
    generative = make_generative(analysis, False)
    assert len(generative.rare_starts) == 5
    rough, again, exact = (
        COMPILED.refit_each(problem, own, generative, streams(0, "bootstrap", 8), threads)
        for own, threads in ((plan, 1), (plan, 2), (replace(plan, rough=False), 2))
    )
    assert (rough.beta == again.beta).all()
    gaps = np.abs(rough.constant_weights - exact.constant_weights)
    assert 0 < gaps.max() < exact.constant_weights.std(axis=0)[0] / 20
    same = rough.figure("accuracy") == exact.figure("accuracy")
    assert same.sum() >= 6
    assert (np.abs(rough.beta - exact.beta)[same] < exact.beta.std(axis=0) / 100).all()


def test_a_unanimous_level_gives_the_fit_that_finding_the_separation_would():
    analysis, problem, plan = search_of(with_rare_levels(300, 3))
    told = make_generative(analysis, False)
    untold = replace(told, rare_starts=told.rare_starts[:1])
    first, second = (
        COMPILED.refit_each(problem, plan, each, streams(0, "bootstrap", 12), 1).beta
        for each in (told, untold)
    )
    assert_allclose(first, second, atol=1e-9)


def test_fits_and_the_maximum_are_never_rough():
    data = COHORTS["few patients"]()
    analysis, _, plan = search_of(data, method="maximum")
    assert not plan.rough and not analysis.settings.rough


@pytest.mark.parametrize("n_arms", [2, 4])
def test_rough_logit_refits_are_within_a_hundredth_of_a_standard_error(n_arms, monkeypatch):
    data = study.logit_clinicians(20_000, noise=5, n_arms=n_arms).data
    rule = fc.LogitRule().fit(*data)
    rough = fc.bootstrap(rule, *data, n_draws=20)
    monkeypatch.setattr(logit_bootstrap, "worth_roughening", lambda problem: False)
    exact = fc.bootstrap(rule, *data, n_draws=20)
    for name in ("weights", "decisiveness", "habit"):
        one, other = getattr(rough, name), getattr(exact, name)
        assert (np.abs(one - other) <= other.std(axis=0) / 100).all()
    assert (rough.weights != exact.weights).any()
