"""The checked tree search that fastcomp.kernels and fastcomp.reference both export."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._engine.array_checks import ArrayChecks
from fastcomp._engine.interface import load_engine
from fastcomp._engine.tree_records import (
    MAX_BINS,
    MAX_DEPTH,
    PolicyTree,
    TreeProblem,
    bin_edges,
    complete_tree,
)
from fastcomp._runtime.arguments import whole_number
from fastcomp._runtime.arrays import row_blocks
from fastcomp._runtime.threads import count_threads


@dataclass(frozen=True)
class TreeFunctions:
    """One backend's tree search, behind checks of its arguments."""

    backend: str

    def policy_tree(
        self,
        X: ArrayLike,
        rewards: ArrayLike,
        depth: int = 2,
        min_leaf: int = 1,
        max_bins: int = 32,
        n_threads: int | None = None,
    ) -> PolicyTree:
        """Find the tree that collects the greatest sum of rewards, by an exact search over bins.

        Parameters
        ----------
        X : (n, p) array
            The covariates, without an intercept.
        rewards : (n, arms) array
            What each patient gains under each arm. Multiply a row by its sample weight, if any.
        depth : {1, 2, 3}, default 2
            The most splits between the root and a leaf. A split that gains nothing is not made.
        min_leaf : int, default 1
            The fewest patients in a leaf.
        max_bins : int, default 32
            A column with more values than this is cut at evenly spaced quantiles, in which no
            value counts for more than one bin. The limit is 256.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        PolicyTree
            Its `reward`, its nodes' `columns`, `thresholds` and `arms`, and a `predict` method.

        Notes
        -----
        The tree d maximises ``sum_i rewards[i, d(X[i])]``. The search is exhaustive [1]_ [2]_: it
        tries every root, and gives each side the best tree that is one level shallower. Those
        authors can cut at every value. Here that is so only for a column with at most `max_bins`
        values.

        References
        ----------
        .. [1] Zhou, Athey and Wager (2023). Offline multi-action policy learning: generalization
           and optimization. Operations Research 71.
        .. [2] Sverdrup, Kanodia, Zhou, Athey and Wager (2020). policytree: policy learning via
           doubly robust empirical welfare maximization over trees. Journal of Open Source Software
           5(50).

        Examples
        --------
        >>> X, rewards = [[1], [2], [3]], [[1, 0], [0, 2], [0, 2]]
        >>> tree = fc.kernels.policy_tree(X, rewards)
        >>> tree.reward, tree.predict(X)
        (5.0, array([0, 1, 1]))
        """
        engine, threads = load_engine(self.backend), count_threads(n_threads, "n_threads")
        check, depth = ArrayChecks(engine), whole_number("depth", depth, 1, MAX_DEPTH)
        rows, bins = (
            check.floats("X", X, None, None),
            whole_number("max_bins", max_bins, 2, MAX_BINS),
        )
        gains = check.floats("rewards", rewards, len(rows), None)
        if gains.shape[1] < 2:
            raise ValueError("rewards must have a column for each of at least two arms.")
        least, columns = (
            whole_number("min_leaf", min_leaf, 1, len(rows)),
            np.empty(rows.shape[::-1]),
        )
        for block in row_blocks(len(rows), 1024):  # which stays in the cache
            columns[:, block] = rows[block].T
        edges = tuple(bin_edges(column, bins) for column in columns)
        problem = TreeProblem(columns, edges, gains, depth, least)
        problem.require_feasible()
        return complete_tree(problem, engine.search_tree(problem, threads))
