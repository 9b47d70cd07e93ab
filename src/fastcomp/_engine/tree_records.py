"""What passes between a tree's search and either backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._runtime.arrays import Floats, Ints, capped_masses
from fastcomp._runtime.limits import MAX_NUMBERS

MAX_DEPTH = 3
MAX_BINS = 256
_MAX_WORK = 3e11  # additions, which take a few minutes


def bin_edges(column: Floats, max_bins: int, weights: Floats | None = None) -> Floats:
    """Return thresholds between all the values or, if those are too many, at even quantiles.

    No value counts for more than one bin.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) <= max_bins:
        return values[:-1]
    masses = counts.astype(float)
    if weights is not None and np.ptp(weights):
        masses = np.add.reduceat(weights[column.argsort()], np.cumsum(counts) - counts)
    running = np.cumsum(capped_masses(masses, max_bins))
    wanted = np.arange(1, max_bins) / max_bins * running[-1] * (1 - 1e-12)
    return values[np.unique(np.searchsorted(running, wanted).clip(max=len(values) - 2))]


@dataclass(frozen=True)
class TreeProblem:
    """Arrays are C-contiguous. A split sends left the patients at or below one of the edges."""

    columns: Floats  # (p, n)
    edges: tuple[Floats, ...]  # of each column, in rising order
    rewards: Floats  # (n, arms)
    depth: int
    min_leaf: int

    @property
    def tolerance(self) -> float:
        """Rewards closer than this are equal, and the simpler or earlier tree wins."""
        return 1e-13 * float(np.abs(self.rewards - self.rewards[:, :1]).sum())

    @property
    def work(self) -> float:
        (p, n), cuts = self.columns.shape, sum(map(len, self.edges))
        passes = (p, p**2 / 2, p**3 / 2)[self.depth - 1]
        return self.rewards.shape[1] * (n * passes + 4.0 * cuts**self.depth)

    @property
    def is_feasible(self) -> bool:
        cuts = sum(map(len, self.edges))
        numbers = 4 * self.rewards.shape[1] * cuts ** min(self.depth, 2)
        return bool(self.work <= _MAX_WORK and numbers <= MAX_NUMBERS)

    def require_feasible(self) -> None:
        cuts = sum(map(len, self.edges))
        if not self.is_feasible:
            raise ValueError(
                f"A search of depth {self.depth} over {cuts:,} thresholds in {len(self.columns):,} "
                f"columns, for {len(self.rewards):,} patients, is too large to finish. Lower the "
                "depth, or allow fewer columns (or bins)."
            )


class PolicyTree(NamedTuple):
    """A tree as arrays over its nodes. Node 0 is the root, and the children of node i are 2 i + 1,
    for values at or below its threshold, and 2 i + 2.

    Attributes
    ----------
    reward : float
        The sum of the rewards that the tree collects.
    columns : (nodes,) array of int
        The column that each node splits on, or -1 if it does not split.
    thresholds : (nodes,) array
        Its threshold, or NaN.
    arms : (nodes,) array of int
        The arm of each leaf, or -1 for any other node.
    """

    reward: float
    columns: Ints
    thresholds: Floats
    arms: Ints

    def predict(self, X: ArrayLike) -> Ints:
        """Find the arm that the tree gives each patient.

        Parameters
        ----------
        X : (n, p) array
            The covariates.

        Returns
        -------
        (n,) array of int
            Each patient's arm, as a column of the rewards.
        """
        columns = np.asarray(X, dtype=np.float64).T
        if columns.ndim != 2 or len(columns) <= self.columns.max() or np.isnan(columns).any():
            raise ValueError("X must have the columns that were searched, and no missing values.")
        return self.arms[find_leaves(columns, self.columns, self.thresholds)]


def find_leaves(values: Floats, columns: Ints, thresholds: Floats) -> Ints:
    """Each patient's node, for values (p, n)."""
    nodes = np.zeros(values.shape[1], dtype=np.int8)
    for node in np.flatnonzero(columns >= 0).tolist():
        above = values[columns[node]] > thresholds[node]
        nodes += (nodes == node) * (above + np.int8(node + 1))
    return nodes.astype(np.int64)


def complete_tree(problem: TreeProblem, splits: Ints) -> PolicyTree:
    """From each inner node's column and edge, which are -1 where it does not split."""
    size = 2 ** (problem.depth + 1) - 1
    columns, thresholds = np.full(size, -1), np.full(size, np.nan)
    for node, (column, edge) in enumerate(splits.tolist()):
        if column >= 0:
            columns[node], thresholds[node] = column, problem.edges[column][edge]
    leaves = find_leaves(problem.columns, columns, thresholds)
    totals = np.array([np.bincount(leaves, own, size) for own in problem.rewards.T])
    arms = np.where(np.bincount(leaves, minlength=size) > 0, totals.argmax(axis=0), -1)
    return PolicyTree(float(totals.max(axis=0).sum()), columns, thresholds, arms)
