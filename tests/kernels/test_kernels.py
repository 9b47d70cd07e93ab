"""Each compiled kernel against its NumPy twin, and against solvers that we did not write."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.special import expit, softmax

from fastcomp import kernels, reference

pytestmark = pytest.mark.usefixtures("instruction_set", "always_parallel")
both = pytest.mark.parametrize("backend", [kernels, reference], ids=["compiled", "reference"])
QUIRKS = ("none", "ties", "zero contrasts", "no conflict", "separation", "collinear")


class Case(NamedTuple):
    utility: np.ndarray
    accuracy: np.ndarray
    contrasts: np.ndarray
    treated: np.ndarray
    rng: np.random.Generator


def make_case(seed, n, p, d, outcomes=2, quirk="none"):
    rng = np.random.default_rng(seed)
    X, contrasts = rng.normal(size=(n, max(p, d))), rng.normal(size=(n, outcomes))
    if quirk == "ties":
        X, contrasts = X.round(), contrasts.round()
    elif quirk == "zero contrasts":
        contrasts[rng.random(contrasts.shape) < 0.3] = 0
    elif quirk == "no conflict":
        contrasts = np.abs(contrasts) * np.sign(contrasts[:, :1])
    elif quirk == "collinear":
        X[:, -1] = 2 * X[:, X.shape[1] // 2]
    X[:, 0] = 1
    right = rng.random(n) < (0.98 if quirk == "separation" else 0.7)
    return Case(X[:, :d], X[:, :p], contrasts, (contrasts.sum(axis=1) >= 0) == right, rng)


def cases(outcomes=(2,)):
    sizes = st.sampled_from([1, 2, 7, 15, 16, 17, 40, 63, 64, 65, 130, 300])
    widths = st.integers(1, 10)
    parts = sizes, widths, widths, st.sampled_from(outcomes), st.sampled_from(QUIRKS)
    return st.builds(make_case, st.integers(0, 2**31), *parts)


def walk(case, chains, length, step):
    size = (case.contrasts.shape[1] - 1) * case.utility.shape[1]
    steps = case.rng.normal(0, step, (chains, length, size))
    return *case[:4], np.zeros(size), steps, case.rng.random((chains, length))


@given(cases((2, 3, 4)), st.sampled_from([0, 0.5, 5]))
def test_agreement_matches_reference(case, size):
    theta = case.rng.normal(0, size, (case.contrasts.shape[1] - 1, case.utility.shape[1]))
    arguments = case.utility, case.contrasts, case.treated, theta
    assert_array_equal(kernels.agreement(*arguments, n_threads=2), reference.agreement(*arguments))


@both
@pytest.mark.parametrize("outcomes", [2, 4])
def test_agreement_is_the_definition(backend, outcomes):
    case = make_case(0, 500, 3, 4, outcomes)
    theta = case.rng.normal(size=(outcomes - 1, 4))
    weights = softmax(np.column_stack([case.utility @ theta.T, np.zeros(500)]), axis=1)
    expected = ((weights * case.contrasts).sum(axis=1) >= 0) == case.treated
    found = backend.agreement(case.utility, case.contrasts, 2 * case.treated - 1, theta)
    assert_array_equal(found, expected)


@given(cases(), st.sampled_from([0, 0.3]))
def test_profile_fits_match_reference(case, ridge):
    batch = case.rng.random((3, len(case.treated))) < [[0.5], [0.8], [0.99]]
    ours = kernels.profile_fit(case.accuracy, batch, ridge=ridge, n_threads=2)
    theirs = reference.profile_fit(case.accuracy, batch, ridge=ridge)
    assert ours.converged.all() and np.isfinite(ours.beta).all()
    assert_allclose(ours.loglik, theirs.loglik, atol=1e-6)
    assert_array_equal(ours.separated, theirs.separated)
    assert_allclose(ours.beta[~ours.separated], theirs.beta[~ours.separated], rtol=1e-4, atol=1e-5)


@both
@pytest.mark.parametrize("p", [1, 6, 30])
def test_profile_fit_matches_statsmodels(backend, p):
    case = make_case(p, 2000, p, 1)
    design = case.accuracy * np.geomspace(1, 1e4, p)
    agree = case.rng.random(2000) < expit(0.5 * case.accuracy[:, -1])
    expected, fit = sm.Logit(agree, design).fit(disp=0), backend.profile_fit(design, agree)
    assert_allclose(fit.beta, expected.params, rtol=1e-6)
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-8)
    assert not fit.separated


@both
def test_separation_is_finite_and_flagged(backend):
    design = make_case(0, 100, 3, 1).accuracy
    fit = backend.profile_fit(design, design[:, 1] > 0)
    assert fit.separated and np.isfinite(fit.beta).all() and -0.1 < fit.loglik <= 0


@given(cases((2, 2, 3)), st.sampled_from([0.02, 0.3, 3]), st.sampled_from([0, 0.5]))
def test_chains_accept_the_same_steps(case, step, ridge):
    arguments = walk(case, 2, 60, step)
    expected = reference.metropolis(*arguments, ridge=ridge)
    for threads in (1, 2, 3):
        found = kernels.metropolis(*arguments, ridge=ridge, n_threads=threads)
        assert_array_equal(found.accepted, expected.accepted)
        assert_allclose(found.loglik, expected.loglik, atol=1e-6)


@pytest.mark.parametrize(("n", "step", "length"), [(500, 0.1, 2000), (12_000, 0.002, 800)])
@pytest.mark.slow
def test_long_and_large_chains_match_reference(n, step, length):
    """Long enough to move the anchor; large enough to scan only patients near their threshold."""
    arguments = walk(make_case(n, n, 6, 6), 1, length, step)
    found, expected = kernels.metropolis(*arguments), reference.metropolis(*arguments)
    assert 0.05 < expected.accepted.mean() < 0.95
    assert_array_equal(found.accepted, expected.accepted)
    assert_array_equal(found.theta, expected.theta)


@pytest.mark.parametrize(("n", "step"), [(300, 0.3), (9000, 0.004)])
@pytest.mark.parametrize("outcomes", [3, 5])
def test_screened_chains_with_more_outcomes_match_reference(outcomes, n, step):
    arguments = walk(make_case(n, n, 3, 4, outcomes), 1, 500, step)
    found, expected = kernels.metropolis(*arguments), reference.metropolis(*arguments)
    assert 0.03 < expected.accepted.mean() < 0.95
    assert_array_equal(found.accepted, expected.accepted)


@pytest.mark.parametrize("ridge", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_with_rare_levels_give_the_exact_chain_and_sweep(seed, ridge):
    case = make_case(seed, 1200, 4, 1)
    levels = case.rng.choice(4, 1200, p=[0.97, 0.02, 0.006, 0.004])
    design = np.hstack([case.accuracy, 10.0 * (levels[:, None] == [1, 2, 3])])
    arguments = walk(case._replace(utility=design, accuracy=design), 1, 600, 0.1)
    found, expected = (each.metropolis(*arguments, ridge=ridge) for each in (kernels, reference))
    assert_array_equal(found.accepted, expected.accepted)
    ours, theirs = (
        each.constant_search(*arguments[1:4], ridge=ridge) for each in (kernels, reference)
    )
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)


@pytest.mark.slow
def test_a_design_too_large_for_a_rounded_copy_gives_the_same_chain():
    case = make_case(0, 260_000, 40, 1)
    arguments = walk(case._replace(utility=case.accuracy[:, :2]), 1, 6, 0.002)
    assert_array_equal(
        kernels.metropolis(*arguments).accepted, reference.metropolis(*arguments).accepted
    )


@given(cases((2, 3)))
def test_grid_matches_reference(case):
    grid = 300 if case.contrasts.shape[1] == 2 and len(case.treated) < 20 else 9
    ours = kernels.constant_search(*case[1:4], grid=grid, ridge=0.1, n_threads=2)
    theirs = reference.constant_search(*case[1:4], grid=grid, ridge=0.1)
    assert_array_equal(ours.weights, theirs.weights)
    assert_allclose(ours.beta, theirs.beta, atol=1e-6)


@given(cases())
def test_exact_search_matches_reference_and_beats_a_grid(case):
    ours, theirs = (backend.constant_search(*case[1:4]) for backend in (kernels, reference))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    assert ours.loglik >= kernels.constant_search(*case[1:4], grid=101).loglik - 1e-6
    assert ours.interval[0] <= ours.weights[0] <= ours.interval[1]
    if not ours.separated:
        assert_allclose(ours.interval, theirs.interval, atol=1e-12)


@pytest.mark.parametrize("n", [200, 3000])
def test_exact_search_equals_brute_force(n):
    _, design, contrasts, treated, _ = make_case(n, n, 5, 1)
    first, second = contrasts[contrasts.prod(axis=1) < 0].T
    cuts = np.sort([0, *(second / (second - first)), 1])
    middles = (cuts[1:] + cuts[:-1])[:, None] / 2
    agree = (middles * contrasts[:, 0] + (1 - middles) * contrasts[:, 1] >= 0) == treated
    logliks = kernels.profile_fit(design, agree).loglik
    found, best = kernels.constant_search(design, contrasts, treated), logliks.argmax()
    assert found.loglik == pytest.approx(logliks[best], abs=1e-8)
    assert_allclose(found.interval, cuts[best : best + 2])


def deviations_case(seed, n, d, quirk):
    rng = np.random.default_rng(seed)
    weights, features, slopes = rng.random(n), rng.normal(size=(n, 4)), rng.normal(size=(n, d))
    z = rng.normal(size=(10, 4))
    if quirk == "ties":
        weights, features, slopes, z = np.ones(n), features.round(), slopes.round(), z.round()
    elif quirk == "zero weights":
        weights[rng.random(n) < 0.7] = 0
    elif quirk == "collinear":
        slopes[:, -1] = slopes[:, 0]
    elif quirk == "levels":  # the heaviest rows leave some direction out
        slopes = np.eye(d)[rng.integers(d, size=n)]
        weights = np.ones(n)
    elif quirk == "exact fit":
        features = slopes @ rng.normal(size=(d, 4))
    elif quirk == "kernel weights":
        weights = np.exp(-20 * rng.normal(size=n) ** 2)
    return weights, features, slopes, z


deviations = st.builds(
    deviations_case,
    st.integers(0, 2**31),
    st.sampled_from([1, 3, 16, 65, 200, 700]),
    st.integers(1, 14),
    st.sampled_from(
        ["none", "ties", "zero weights", "collinear", "levels", "exact fit", "kernel weights"]
    ),
)


@both
@given(deviations)
def test_argmin_attains_the_linear_programme(backend, case):
    weights, features, slopes, z = case
    found, n = backend.k_tilde_argmin(*case, n_threads=2), len(weights)
    for draw in (0, -1):
        targets = features @ z[draw]
        solve = partial(
            linprog,
            np.concatenate([np.zeros(slopes.shape[1]), weights, weights]),
            A_eq=np.hstack([slopes, -np.eye(n), np.eye(n)]),
            b_eq=-targets,
            bounds=[(None, None)] * slopes.shape[1] + [(0, None)] * 2 * n,
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        solved = solve()
        if not solved.success:  # at these tolerances the simplex now and then gives up
            solved = solve(method="highs-ipm")
        assert weights @ np.abs(targets + slopes @ found[draw]) == pytest.approx(
            solved.fun, abs=1e-8
        )


@both
@given(deviations)
def test_k_tilde_is_the_definition(backend, case):
    weights, features, slopes, z = case
    loadings, u = weights[:, None] * features[:, :3], z[:, :1] + np.arange(slopes.shape[1])
    expected = np.abs(z @ features.T + u @ slopes.T) @ loadings / len(weights)
    found = backend.k_tilde(loadings, features, slopes, z, u, n_threads=2)
    assert_allclose(found, expected, atol=1e-11)


def calls():
    case, lad = make_case(0, 30, 3, 2), deviations_case(0, 30, 2, "none")
    return {
        "agreement": (case.utility, case.contrasts, case.treated, np.zeros(2)),
        "conditional_logit": (case.rng.normal(size=(30, 2, 2)), case.treated),
        "profile_fit": (case.accuracy, case.treated),
        "constant_search": case[1:4],
        "metropolis": walk(case, 2, 5, 0.1),
        "k_tilde": (case.accuracy, *lad[1:], np.ones((10, 2))),
        "k_tilde_argmin": lad,
        "policy_tree": (case.accuracy, case.contrasts),
    }


@both
@pytest.mark.parametrize("name", kernels.__all__)
def test_bad_arrays_are_refused(backend, name):
    arguments = calls()[name]
    for position, array in enumerate(arguments):
        spoiled = [array.astype(float), array.astype(float)]
        spoiled[0].flat[0], spoiled[1].flat[-1] = np.nan, np.inf
        for bad in (*spoiled, array[:0], array.astype(str), np.ones((2, 2, 2, 2))):
            with pytest.raises(ValueError, match="must"):
                getattr(backend, name)(*arguments[:position], bad, *arguments[position + 1 :])


@pytest.mark.parametrize("name", kernels.__all__)
def test_strided_and_read_only_arrays_give_the_same_answer(name):
    arguments = calls()[name]
    awkward = [np.repeat(array, 2, axis=-1)[..., ::2] for array in arguments]
    for array in awkward:
        array.flags.writeable = False
    np.testing.assert_equal(getattr(kernels, name)(*awkward), getattr(kernels, name)(*arguments))


def test_a_grid_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="limit is 250,000,000"):
        kernels.constant_search(*make_case(0, 30, 2, 1, 7)[1:4], grid=101)
