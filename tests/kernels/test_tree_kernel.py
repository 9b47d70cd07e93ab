"""The exact search for a policy tree, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastcomp as fc

pytestmark = pytest.mark.usefixtures("always_parallel")


def brute_force(X, rewards, depth, min_leaf):
    best = rewards.sum(axis=0).max()
    for column in X.T if depth else ():
        for value in np.unique(column)[:-1]:
            sides = column <= value, column > value
            if min(side.sum() for side in sides) >= min_leaf:
                best = max(
                    best, sum(brute_force(X[s], rewards[s], depth - 1, min_leaf) for s in sides)
                )
    return best


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 7), st.sampled_from([1, 1, 2, 5]))
def test_the_optimum_is_that_of_brute_force(seed, depth, arms, min_leaf):
    stream = np.random.default_rng(seed)
    n = stream.integers(5, 40)
    X = np.column_stack([stream.binomial(size, stream.random(), n) for size in (0, 1, 3, 6)]) / 3
    rewards = stream.integers(-2, 3, (n, arms)) * (
        stream.exponential(size=(n, 1)) if seed % 2 else 1
    )
    wanted = brute_force(X, rewards, depth, min_leaf)
    for backend in (fc.kernels, fc.reference):
        tree = backend.policy_tree(X, rewards, depth, min_leaf, n_threads=2)
        assert tree.reward == pytest.approx(wanted, abs=1e-9)
        assert rewards[np.arange(n), tree.predict(X)].sum() == pytest.approx(wanted, abs=1e-9)
        numbered = tree._replace(arms=np.arange(len(tree.arms)))
        assert np.unique(numbered.predict(X), return_counts=True)[1].min() >= min_leaf
        assert (tree.arms >= 0).sum() == (tree.columns >= 0).sum() + 1


@pytest.mark.parametrize(("depth", "bins"), [(1, 256), (2, 32), (3, 6)])
def test_binned_columns_give_the_reference_tree_on_any_number_of_threads(depth, bins):
    stream = np.random.default_rng(depth)
    X, rewards = stream.lognormal(size=(600, 3)), stream.normal(size=(600, 3))
    trees = [fc.kernels.policy_tree(X, rewards, depth, 1, bins, threads) for threads in (1, 3)]
    trees.append(fc.reference.policy_tree(X, rewards, depth, 1, bins))
    for tree in trees[1:]:
        assert (tree.predict(X) == trees[0].predict(X)).all()
    assert trees[0].reward > fc.kernels.policy_tree(X, rewards, depth, 1, 2).reward


def test_no_split_is_made_that_gains_nothing():
    X = np.arange(40.0).reshape(20, 2)
    tree = fc.kernels.policy_tree(X, np.tile([0.1, 0.3], (20, 1)), 3)
    assert tree.arms[0] == 1 and (tree.columns < 0).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"depth": 4}, "depth"),
        ({"max_bins": 300}, "max_bins"),
        ({"min_leaf": 301}, "min_leaf"),
        ({"rewards": np.ones((300, 1))}, "two arms"),
        ({"rewards": np.full((300, 2), np.nan)}, "rewards must be finite"),
        ({"X": np.random.default_rng(0).random((300, 400)), "depth": 3}, "Lower the depth"),
    ],
)
def test_bad_requests_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fc.kernels.policy_tree(**{"X": np.ones((300, 2)), "rewards": np.ones((300, 2))} | changes)
