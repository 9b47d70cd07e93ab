"""Each kernel against its rivals, on one thread. Every answer is checked against another's."""

from functools import partial

import inputs
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from rivals import highs, numba_chain
from rivals.paper_stack import r_job
from sklearn.linear_model import LogisticRegression

from fastcomp import kernels, reference

BACKENDS = {"fastcomp": kernels, "reference": reference}
OTHER = {"fastcomp": reference, "reference": kernels}
each_size = pytest.mark.parametrize("size", inputs.SIZES, ids=str)


def affordable(size, whole, budget):
    """How much of a job a slow rival is timed on."""
    return int(np.clip(budget // (size[0] * size[1]), 2, whole))


@pytest.mark.parametrize("who", BACKENDS)
@each_size
def test_agreement(measure, size, who):
    arguments = *inputs.problem(*size), inputs.true_theta(size[1])
    found = measure(
        "agreement", size, who, partial(BACKENDS[who].agreement, *arguments, n_threads=1)
    )
    assert_array_equal(found, OTHER[who].agreement(*arguments))


@each_size
def test_agreement_in_plain_numpy(measure, size):
    design, contrasts, treated, theta = arguments = (
        *inputs.problem(*size),
        inputs.true_theta(size[1]),
    )

    def three_lines():
        weight = 1 / (1 + np.exp(-(design @ theta)))
        decision = weight * contrasts[:, 0] + (1 - weight) * contrasts[:, 1]
        return (decision >= 0) == treated

    assert_array_equal(
        measure("agreement", size, "plain NumPy", three_lines), kernels.agreement(*arguments)
    )


@pytest.mark.parametrize("who", [*BACKENDS, "statsmodels", "scikit-learn", "scikit-learn L-BFGS"])
@each_size
def test_logistic(measure, size, who):
    design, agree = inputs.problem(*size)[0], inputs.agreement(*size)
    unpenalised = partial(LogisticRegression, C=np.inf, fit_intercept=False, tol=1e-6)
    fits = {
        "fastcomp": lambda: kernels.profile_fit(design, agree).beta,
        "reference": lambda: reference.profile_fit(design, agree).beta,
        "statsmodels": lambda: sm.Logit(agree, design).fit(disp=0).params,
        "scikit-learn": lambda: unpenalised(solver="newton-cholesky").fit(design, agree).coef_[0],
        "scikit-learn L-BFGS": lambda: unpenalised().fit(design, agree).coef_[0],
    }
    expected = fits["statsmodels" if who == "reference" else "reference"]()
    assert_allclose(measure("logistic fit", size, who, fits[who]), expected, atol=1e-3)


@pytest.mark.parametrize("who", BACKENDS)
@each_size
def test_batch(measure, size, who):
    design, count = inputs.problem(*size)[0], affordable(size, 100, 6e6)
    batch = np.random.default_rng(0).random((count, size[0])) < inputs.cohort(*size).accuracy
    run = partial(BACKENDS[who].profile_fit, design, batch, n_threads=1)
    found = measure("100 logistic fits", size, who, run, 100 / count)
    assert_allclose(found.beta[-1], sm.Logit(batch[-1], design).fit(disp=0).params, atol=1e-6)


@pytest.mark.parametrize("who", BACKENDS)
@each_size
def test_grid(measure, size, who):
    arguments = inputs.problem(*size)
    run = partial(BACKENDS[who].constant_search, *arguments, grid=101, n_threads=1)
    found = measure("101-point grid", size, who, run)
    assert_array_equal(found.weights, OTHER[who].constant_search(*arguments, grid=101).weights)


@each_size
def test_exact_search(measure, size):
    design, contrasts, treated = inputs.problem(*size)
    search = partial(kernels.constant_search, design, contrasts, treated, n_threads=1)
    found = measure("exact search", size, "fastcomp", search)
    theirs = reference.profile_fit(design, (contrasts @ found.weights >= 0) == treated)
    assert found.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    assert (
        found.loglik >= reference.constant_search(design, contrasts, treated, grid=11).loglik - 1e-8
    )


@pytest.mark.parametrize(
    ("size", "who"),
    [(size, who) for size in inputs.SIZES for who in (*BACKENDS, "Numba")]
    + [((100, 6), who) for who in BACKENDS],
    ids=str,
)
def test_chain(measure, size, who):
    steps = inputs.STEPS if who == "fastcomp" else affordable(size, inputs.STEPS, 3e7)
    arguments = inputs.chain(*size, steps)
    runs = {
        "fastcomp": lambda: kernels.metropolis(*arguments, n_threads=1).accepted,
        "reference": lambda: reference.metropolis(*arguments).accepted,
        "Numba": lambda: numba_chain.metropolis(*arguments),
    }
    expected = runs["fastcomp"]()
    if who == "Numba":
        numba_chain.metropolis(*inputs.chain(*size, 2))  # compile
    found = measure("chain", size, who, runs[who], inputs.STEPS / steps, acceptance=expected.mean())
    if who == "fastcomp":  # the reference would take minutes over the whole chain
        expected = reference.metropolis(*inputs.chain(*size, affordable(size, steps, 1e7))).accepted
    assert_array_equal(found[: len(expected)], expected)


@pytest.mark.parametrize("size", inputs.SIZES[:4], ids=str)
def test_chain_in_r(measure, size):
    design, _, contrasts, treated, start, moves, _ = inputs.chain(*size)
    steps = affordable(size, inputs.STEPS, 2e6)
    arrays = {"design": design, "contrasts": contrasts, "treated": treated, "start": start}
    with r_job("chain", settings=[steps, moves.std()], **arrays) as run:
        loglik, *theta = measure("chain", size, "R", run, inputs.STEPS / steps)
    agree = kernels.agreement(design, contrasts, treated, theta)  # R draws its own steps
    assert kernels.profile_fit(design, agree).loglik == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("who", BACKENDS)
@each_size
def test_k_tilde(measure, size, who):
    weights, features, slopes, z = inputs.deviations(*size)
    z = z[: affordable(size, inputs.DRAWS, 1e8)]
    arguments = weights[:, None] * inputs.problem(*size)[0], features, slopes, z, z[:, : size[1]]
    run = partial(BACKENDS[who].k_tilde, *arguments, n_threads=1)
    found = measure("1,000 k-tilde draws", size, who, run, inputs.DRAWS / len(z))
    assert_allclose(found, OTHER[who].k_tilde(*arguments), atol=1e-10)


def check_argmin(size, found, other=kernels):
    weights, features, slopes, z = inputs.deviations(*size)
    ours = other.k_tilde_argmin(weights, features, slopes, z[:2])
    objectives = [np.abs(z[:2] @ features.T + u @ slopes.T) @ weights for u in (found[:2], ours)]
    assert_allclose(*objectives, rtol=1e-6)


@pytest.mark.parametrize(
    ("size", "who"),
    [
        (s, who)
        for s in inputs.SIZES
        for who in (*BACKENDS, "HiGHS")
        if who != "HiGHS" or s[0] < 1e5
    ],
    ids=str,
)
def test_argmin(measure, size, who):
    *arguments, z = inputs.deviations(*size)
    z = z[: affordable(size, inputs.DRAWS, 3e7 if who == "fastcomp" else 3e5)]
    solve = highs.argmin if who == "HiGHS" else partial(BACKENDS[who].k_tilde_argmin, n_threads=1)
    run = partial(solve, *arguments, z)
    check_argmin(
        size,
        measure("1,000 argmin draws", size, who, run, inputs.DRAWS / len(z)),
        OTHER.get(who, kernels),
    )


@pytest.mark.parametrize("size", inputs.SIZES[:4], ids=str)
def test_argmin_in_r(measure, size):
    weights, features, slopes, z = inputs.deviations(*size)
    z, mass = z[: affordable(size, inputs.DRAWS, 1e6)], weights[:, None]
    with r_job("argmin", design=mass * slopes, features=mass * features, z=z) as run:
        found = measure("1,000 argmin draws", size, "R", run, inputs.DRAWS / len(z))
    check_argmin(size, found.reshape(len(z), -1))
