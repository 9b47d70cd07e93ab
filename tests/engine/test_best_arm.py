"""The one function that says which arm is best."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastcomp._engine.best_arm import best_arms, best_arms_of_utilities


@pytest.mark.parametrize("n_arms", [2, 3, 6])
def test_it_is_the_arm_of_highest_utility(n_arms):
    stream = np.random.default_rng(n_arms)
    means = stream.normal(size=(200, n_arms, 3))
    weights = stream.dirichlet(np.ones(3), 200)
    utilities = np.einsum("iak,ik->ia", means, weights)
    assert_array_equal(best_arms(weights, means[:, 1:] - means[:, :1]), utilities.argmax(axis=1))


@pytest.mark.parametrize(
    ("utilities", "best"), [([1, 1], 1), ([2, 1, 2], 2), ([1, 2, 2, 0], 2), ([3, 2, 2], 0)]
)
def test_a_tie_goes_to_the_later_arm(utilities, best):
    assert best_arms_of_utilities(np.array([utilities], dtype=float)) == [best]


def test_an_outcome_without_weight_breaks_ties_and_nothing_else():
    contrasts = np.array([[[0, -1.0]], [[0, 1]], [[1e-4, -10]], [[-1e-4, 10]]])
    assert_array_equal(best_arms(np.array([1.0, 0]), contrasts), [0, 1, 1, 0])
