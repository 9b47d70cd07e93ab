"""An estimate carries its influences through arithmetic, clusters and repeats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastcomp.inference._estimate import Estimate


def estimate(value, influences, added=0.0, groups=None):
    return Estimate.of(
        np.array([value], float), np.array([influences], float), np.array([added]), groups, np.inf
    )


A, B = estimate(6, [1, -2, 1]), estimate(2, [1, 0, -1])


@pytest.mark.parametrize(
    ("result", "value", "influences"),
    [
        (A + B, 8, [2, -2, 0]),
        (A - B, 4, [0, -2, 2]),
        (A - 1, 5, [1, -2, 1]),
        (3 * B, 6, [3, 0, -3]),
        (A * B, 12, [8, -4, -4]),
        (A / B, 3, [-1, -1, 2]),
        (B.log(), np.log(2), [0.5, 0, -0.5]),
    ],
)
def test_arithmetic_follows_the_delta_method(result, value, influences):
    assert_allclose(result.value, value)
    assert_allclose(result.influences, [influences])
    assert_allclose(result.variance, np.sum(np.square(influences)))


def test_the_interval_is_walds():
    assert_allclose(B.interval(), 2 + np.sqrt(2) * 1.959964 * np.array([-1, 1]), rtol=1e-6)


def test_a_cluster_errs_together():
    assert estimate(6, [1, -2, 1], groups=np.array([0, 1, 0])).variance == 2**2 + 2**2


def test_added_variance_is_independent_and_scales():
    assert (2 * estimate(6, [1, -2, 1], added=4.0) - B).variance == 1 + 16 + 9 + 16


def test_repeats_add_the_variance_between_them():
    parts = [estimate(value, [0], variance) for value, variance in ((1, 4), (2, 5), (6, 9))]
    repeated = Estimate.repeated(parts)
    assert_allclose((repeated.value, repeated.variance), (3, 6 + 7))
    assert_allclose(Estimate.stack([repeated, -1 * repeated]).covariance, [[13, -7], [-7, 13]])
