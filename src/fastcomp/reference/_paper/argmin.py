"""The asymptotic bootstrap's k-tilde, and its argmin by descent along edges."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import ARGMIN_JITTER


def absolute_sums(loadings: Floats, terms: Floats, points: Floats, threads: int = 1) -> Floats:
    return np.array([np.abs(terms @ point) @ loadings for point in points])


def descend(targets: Floats, basis: Floats, jitter: Floats) -> Floats:
    """Minimise sum(abs(targets + basis @ u)). At a vertex, d residuals are zero."""
    d = basis.shape[1]
    residuals = targets + (np.abs(targets).mean() + 1e-280) * jitter
    signs, edges, vertex = np.copysign(1, residuals), np.eye(d), np.full(d, -1)
    for iteration in range(1000 + 200 * d):
        slopes, lengths = edges @ (signs @ basis), np.linalg.norm(edges, axis=1)
        gains = np.abs(slopes) - (vertex >= 0)
        open_edges = vertex < 0 if iteration < d else gains > 1e-11
        if not open_edges.any():
            return -targets[vertex] @ edges
        leaving = np.argmax(np.where(open_edges, gains / lengths, -np.inf))
        edge = -edges[leaving] if slopes[leaving] > 0 else edges[leaving]
        rates = basis @ edge
        # The slope rises at each residual that changes sign: stop at their weighted median.
        crossing = np.flatnonzero(rates * signs < -1e-13 * lengths[leaving])
        crossing = crossing[np.argsort(-residuals[crossing] / rates[crossing])]
        passed = np.searchsorted(np.cumsum(2 * np.abs(rates[crossing[:-1]])), gains[leaving])
        row = crossing[passed]
        residuals = residuals - residuals[row] / rates[row] * rates
        signs[crossing[:passed]] *= -1
        if vertex[leaving] >= 0:
            signs[vertex[leaving]] = np.sign(rates[vertex[leaving]])
        signs[row], vertex[leaving], edge = 0, row, edge / rates[row]
        edges -= np.outer(edges @ basis[row], edge)
        edges[leaving] = edge
    raise RuntimeError("The argmin did not converge. Rescale or drop near-collinear slopes.")


def least_deviations(features: Floats, basis: Floats, z: Floats, threads: int = 1) -> Floats:
    jitter = np.random.default_rng(0).uniform(-ARGMIN_JITTER, ARGMIN_JITTER, len(basis))
    return np.array([descend(features @ draw, basis, jitter) for draw in z])
