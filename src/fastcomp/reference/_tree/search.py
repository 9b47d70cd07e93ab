"""Try every root, and give each of its sides the best tree that is one level shallower."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.tree_records import TreeProblem
from fastcomp._runtime.arrays import Floats, Ints

# A tree's reward, and the cut at each of its inner nodes, by their path from the root.
Subtree = tuple[float, dict[str, int]]


def _leaf_rewards(sums: Floats, min_leaf: int) -> Floats:
    """`sums` (..., arms + 1) has each arm's reward and then the count."""
    return np.where(sums[..., -1] > min_leaf - 0.5, sums[..., :-1].max(axis=-1), -np.inf)


def _best(left: Floats, rewards: Floats, depth: int, min_leaf: int, tolerance: float) -> Subtree:
    """`left` (n, cuts) says who goes left at each cut, and `rewards` ends in a column of ones."""
    total = rewards.sum(axis=0)
    best: Subtree = float(_leaf_rewards(total, min_leaf)), {}
    if depth == 1:
        sums = left.T @ rewards
        values = _leaf_rewards(sums, min_leaf) + _leaf_rewards(total - sums, min_leaf)
        if values.max(initial=-np.inf) > best[0] + tolerance:
            best = float(values.max()), {"": int(values.argmax())}
        return best
    for cut, goes_left in enumerate(left.T == 1):
        (first, lower), (second, upper) = (
            _best(left[rows], rewards[rows], depth - 1, min_leaf, tolerance)
            for rows in (goes_left, ~goes_left)
        )
        if first + second > best[0] + tolerance:
            cuts = {"0" + path: own for path, own in lower.items()}
            cuts |= {"1" + path: own for path, own in upper.items()}
            best = first + second, {"": cut} | cuts
    return best


def search_tree(problem: TreeProblem, threads: int = 1) -> Ints:
    """Each inner node's column and edge, (2 ** depth - 1, 2); -1 where it does not split."""
    places = [(j, edge) for j, own in enumerate(problem.edges) for edge in range(len(own))]
    left = np.zeros((len(problem.rewards), len(places)))
    for cut, (j, edge) in enumerate(places):
        left[:, cut] = problem.columns[j] <= problem.edges[j][edge]
    rewards = np.column_stack([problem.rewards - problem.rewards[:, :1], np.ones(len(left))])
    splits = np.full((2**problem.depth - 1, 2), -1)
    for path, cut in _best(left, rewards, problem.depth, problem.min_leaf, problem.tolerance)[
        1
    ].items():
        splits[int("1" + path, 2) - 1] = places[cut]
    return splits
