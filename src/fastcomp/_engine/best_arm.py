"""The one place that says which arm is best. Its compiled twin is kernels/_core/best_arm.pxd."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.constants import TIE_BREAKING_WEIGHT


def decision_values(weights: Floats, contrasts: Floats) -> Floats:
    """Return each patient's gain in utility, sum_k w_k R_k, from one arm's contrasts R (n, K).

    The sum is taken in the kernels' order, so that a tie rounds the same way in both backends.
    """
    total = weights[..., 0] * contrasts[:, 0]
    for k in range(1, contrasts.shape[1]):
        total += weights[..., k] * contrasts[:, k]
    return total


def tie_breaking(weights: Floats) -> Floats:
    """Return standardised weights in which an outcome that had none can break a tie.

    Otherwise the arms' order would decide between two that have, say, the same price.
    """
    return np.maximum(weights, TIE_BREAKING_WEIGHT)


def best_arms(weights: Floats, contrasts: Floats, allowed: Bools | None = None) -> Ints:
    """Return each patient's arm of highest utility, among those `allowed` (n, arms).

    `weights` are (K,) or (n, K), and `contrasts` (n, arms - 1, K) are against the first arm. A tie
    that no outcome breaks goes to the later arm.
    """
    weights = tie_breaking(weights)

    def gain_of(arm: int) -> Floats:
        gain = decision_values(weights, contrasts[:, arm - 1])
        return gain if allowed is None else np.where(allowed[:, arm], gain, -np.inf)

    highest = np.zeros(len(contrasts)) if allowed is None else np.where(allowed[:, 0], 0, -np.inf)
    gain = gain_of(1)
    best = (gain >= highest).astype(np.int64)
    for arm in range(2, contrasts.shape[1] + 1):
        np.maximum(highest, gain, out=highest)
        gain = gain_of(arm)
        best += (arm - best) * (gain >= highest)  # several times as fast as a masked assignment
    return best


def best_arms_of_utilities(utilities: Floats, allowed: Bools | None = None) -> Ints:
    """Return `best_arms` where the outcomes are already weighted, as utilities (n, arms)."""
    gains = utilities[:, 1:] - utilities[:, :1]
    return best_arms(np.ones(1), gains[..., None], allowed)
