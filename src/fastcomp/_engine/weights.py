"""Weights and coefficients, on the standardised scale and on the user's."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.interface import Engine
from fastcomp._runtime.arrays import Floats

LOGISTIC_SPREADS = (2.5, 0.5)  # weak priors for an intercept, and for slopes on orthonormal columns


def weak_ridge(p: int) -> Floats:
    return 1 / np.repeat(LOGISTIC_SPREADS, [1, p - 1]) ** 2


def user_weights(weights: Floats, scales: Floats) -> Floats:
    """The weights that give the same decisions when outcomes keep the user's units."""
    unscaled = weights / scales
    return unscaled / unscaled.sum(axis=-1, keepdims=True)


def exchange_rates(weights: Floats) -> Floats:
    """(..., K, K): each weight over each other. Over a weight of zero it is infinite, or NaN."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return weights[..., None] / weights[..., None, :]


def log_odds(weights: Floats) -> Floats:
    """Theta (..., K - 1, 1) of constant weights. A zero weight counts as 1e-300, to stay finite."""
    logs = np.log(np.maximum(weights, 1e-300))
    return (logs[..., :-1] - logs[..., -1:])[..., None]


def patient_weights(
    engine: Engine, design: Floats, samples: Floats, constant: Floats, threads: int
) -> Floats:
    """Standardised weights (n, K)."""
    if design.shape[1] == 1 or not len(design):
        return np.repeat(constant[:, None], len(design), axis=1).T  # column-major, as it is read
    return engine.mean_weights(design, samples, threads)
