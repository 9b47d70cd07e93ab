"""The conditional logit against its twin, statsmodels and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import log_softmax
from statsmodels.discrete.conditional_models import ConditionalLogit

from fastcomp import kernels, reference

pytestmark = pytest.mark.usefixtures("instruction_set", "always_parallel")
both = pytest.mark.parametrize("backend", [kernels, reference], ids=["compiled", "reference"])


def choices(seed, n, arms, size, habit=1, truth=0.6):
    rng = np.random.default_rng(seed)
    attributes, design = rng.normal(size=(n, arms, size)), rng.normal(size=(n, habit))
    design[:, :1] = 1
    utilities = attributes @ np.resize(truth, size) + design @ rng.normal(0, 0.5, (habit, arms))
    return (
        attributes,
        (utilities + rng.gumbel(size=(n, arms))).argmax(axis=1),
        design if habit else None,
    )


@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 5, 63, 64, 65, 300]),
    st.integers(2, 5),
    st.integers(1, 4),
    st.integers(0, 3),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0.6, (1, -1), 30]),
)
def test_fits_match_reference(seed, n, arms, size, habit, weighted, nonnegative, truth):
    attributes, chosen, design = choices(seed, n, arms, size, habit, truth)
    weights = np.random.default_rng(seed).exponential(size=n) if weighted else None
    ours, theirs = (
        each.conditional_logit(
            attributes, chosen, habit_design=design, sample_weight=weights, nonnegative=nonnegative
        )
        for each in (kernels, reference)
    )
    assert ours.converged and np.isfinite(ours.coefficients).all()
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    assert ours.separated == theirs.separated
    if not ours.separated:
        assert_allclose(ours.coefficients, theirs.coefficients, rtol=1e-4, atol=1e-5)
        assert_allclose(ours.habit, theirs.habit, rtol=1e-4, atol=1e-5)


@both
def test_it_equals_statsmodels(backend):
    attributes, chosen, design = choices(0, 300, 3, 2)
    long = np.hstack([attributes.reshape(-1, 2), np.tile(np.eye(3)[:, 1:], (300, 1))])
    model = ConditionalLogit(np.eye(3)[chosen].ravel(), long, groups=np.repeat(np.arange(300), 3))
    expected = model.fit(method="newton", disp=0)
    fit = backend.conditional_logit(attributes, chosen, habit_design=design)
    assert_allclose([*fit.coefficients, *fit.habit[1:, 0]], expected.params, atol=1e-6)
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-6)


@both
def test_a_habit_alone_is_the_multinomial_logit(backend):
    _, chosen, design = choices(1, 9000, 4, 1, 3)
    design = design * [1, 1e3, 0.01] + [0, 2e4, 0]
    fit = backend.conditional_logit(np.zeros((9000, 4, 1)), chosen, habit_design=design)
    assert_allclose(fit.habit[1:], sm.MNLogit(chosen, design).fit(disp=0).params.T, rtol=1e-5)
    assert fit.coefficients == 0


@both
def test_bounds_give_the_constrained_maximum(backend):
    attributes, chosen, _ = choices(2, 500, 3, 3, 0, (1, -0.7, 0.2))
    attributes[..., 2] += attributes[..., 1]

    def loss(alpha):
        return -log_softmax(attributes @ alpha, axis=1)[np.arange(500), chosen].sum()

    expected = minimize(loss, np.ones(3), bounds=[(0, None)] * 3, tol=1e-14)
    fit = backend.conditional_logit(attributes, chosen, nonnegative=True)
    assert_allclose(fit.coefficients, expected.x, atol=1e-5)
    assert fit.coefficients[1] == 0


@both
def test_whole_weights_equal_repeated_rows(backend):
    attributes, chosen, design = choices(3, 200, 3, 2, 2)
    counts = np.random.default_rng(0).integers(0, 4, 200)
    rows = np.repeat(np.arange(200), counts)
    weighted = backend.conditional_logit(
        attributes, chosen, habit_design=design, sample_weight=counts
    )
    repeated = backend.conditional_logit(attributes[rows], chosen[rows], habit_design=design[rows])
    assert_allclose(weighted.coefficients, repeated.coefficients, atol=1e-9)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-8)


@pytest.mark.parametrize("rare", [False, True])
def test_large_fits_do_not_depend_on_threads_or_on_the_pilot(rare):
    attributes, chosen, design = choices(4, 40_000, 3, 2, 2)
    if rare:  # three patients, outside the pilot's tiles, who all take one arm
        design[:, 1], design[100:103, 1], chosen[100:103] = 0, 1, 2
    one, two = (
        kernels.conditional_logit(attributes, chosen, habit_design=design, n_threads=t)
        for t in (1, 2)
    )
    assert_array_equal(one.coefficients, two.coefficients)
    expected = reference.conditional_logit(attributes, chosen, habit_design=design)
    assert_allclose(one.coefficients, expected.coefficients, atol=1e-7)
    assert one.separated == expected.separated == rare


@pytest.mark.parametrize(
    "settings", [{"chosen": [0, 3]}, {"chosen": [0, 0.5]}, {"sample_weight": [1, -1]}], ids=str
)
def test_bad_arguments_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kernels.conditional_logit(np.ones((2, 3, 1)), **{"chosen": [0, 1], **settings})
