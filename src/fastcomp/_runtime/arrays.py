"""Array types, and the small algebra that every stage shares."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from fastcomp._runtime.tolerances import ROUNDING

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]
Streams = Sequence["np.random.Generator"]  # quoted, so that numpy.random loads on first use

_BLOCK_ROWS = 8192


def row_blocks(n: int, size: int = _BLOCK_ROWS) -> Iterator[slice]:
    """Slices that keep temporaries small, however many patients there are."""
    return (slice(first, first + size) for first in range(0, n, size))


def capped_masses(masses: Floats, n_bins: int) -> Floats:
    """Return distinct values' masses, with none above one bin's share of their new total.

    Quantiles of these give a value that many patients share one bin, and the rest to the others.
    There must be at least as many values as bins.
    """
    ascending = np.sort(masses)
    caps = np.cumsum(ascending)[-n_bins:] / np.arange(1, n_bins + 1)
    return np.minimum(masses, caps.min())


def independent_columns(gram: Floats, tolerance: float) -> Bools:
    """The columns that earlier ones do not span, by elimination in order, as R's lm has it."""
    size = len(gram)
    with suppress(np.linalg.LinAlgError):
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > tolerance * np.diag(gram)).all():
            return np.ones(size, dtype=bool)
    factor, keep = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for j in range(size):
        remainder = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if remainder[0] > tolerance * gram[j, j]:
            keep[j], factor[j:, j] = True, remainder / np.sqrt(remainder[0])
    return keep


def expit(eta: NDArray[np.floating]) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(np.negative(eta, dtype=np.float64)))


def column_extremes(table: Floats) -> tuple[Floats, Floats]:
    """Each column's least and greatest value. NumPy is slow along short rows, so join 64 at a
    time."""
    whole = len(table) // 64 * 64
    if not (whole and table.flags.c_contiguous):
        return table.min(axis=0), table.max(axis=0)
    wide, rest = table[:whole].reshape(whole // 64, -1), table[whole:]
    least, most = (
        np.vstack([each.reshape(64, -1), rest]) for each in (wide.min(axis=0), wide.max(axis=0))
    )
    return least.min(axis=0), most.max(axis=0)


def inverse_root(matrix: Floats) -> Floats:
    """Rows R with R.T @ R the inverse of a covariance, over the directions in which it is not
    zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric matrix whose square is this covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def pick(table: Floats, columns: Ints) -> Floats:
    """One entry of each row of a narrow table."""
    picked = table[:, 0] * (columns == 0)
    for j in range(1, table.shape[1]):
        picked += table[:, j] * (columns == j)
    return picked


def at_arms(by_arm: Floats, arms: Ints) -> Floats:
    """Return each patient's entries (n, m) for one arm, from those (n, arms, m) for all."""
    return by_arm[np.arange(len(arms)), arms]


def block_diagonal(blocks: Iterable[Floats]) -> Floats:
    from scipy.linalg import block_diag  # which is slow to import

    return block_diag(*blocks)


def softmax(scores: Floats) -> Floats:
    """Along the first axis. No share is exactly zero."""
    odds = np.exp(np.maximum(scores - scores.max(axis=0), -700))
    return odds / odds.sum(axis=0)


def arm_probabilities(utilities: Floats, available: Bools | None = None) -> Floats:
    """(n, arms), from each later arm's utility less the first's, among the arms available."""
    scores = np.vstack([np.zeros(len(utilities)), utilities.T])
    if available is None:
        return softmax(scores).T
    return softmax(np.where(available.T, scores, -np.inf)).T * available


def without_noise(values: Floats, scales: Floats) -> Floats:
    """Return values with zero for any that is only rounding error on its scale."""
    return np.where(np.abs(values) < ROUNDING * scales, 0.0, values)


def among(probabilities: Floats, available: Bools | None) -> Floats:
    """Return the arms' probabilities (n, arms), given that the arm is one of those available."""
    if available is None:
        return probabilities
    kept = np.maximum(probabilities, np.finfo(float).tiny) * available
    return kept / kept.sum(axis=1, keepdims=True)


def chi_squares_pvalue(statistic: float, weights: Floats) -> float:
    """For a weighted sum of chi-squares, by the one chi-square that has its first three moments."""
    from scipy.special import chdtrc

    first, second, third = (np.sum((weights / weights.max()) ** power) for power in (1, 2, 3))
    dof = second**3 / third**2
    return float(chdtrc(dof, max(0, dof + (statistic / weights.max() - first) * second / third)))
