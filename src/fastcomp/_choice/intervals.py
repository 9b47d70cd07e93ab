"""Intervals for weights, in a form that holds no patient rows.

A weight, an exchange rate and a value are each a function of log(a @ w / b @ w), for standardised
weights w and some non-negative a and b. So one interval, for that, serves them all.
"""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._runtime.arguments import number_between
from fastcomp._runtime.arrays import Floats, expit
from fastcomp._runtime.cautions import FastcompWarning


def check_level(n_draws: int, level: float) -> float:
    needed = math.ceil(1 / (1 - number_between("level", level, 0, 1)) - 1e-9) - 1
    if n_draws < needed:
        message = f"{n_draws} draws make a {level:g} interval too narrow. Use at least {needed}."
        warnings.warn(message, FastcompWarning, stacklevel=5)
    return level


def upper_quantile(draws: Floats, level: float) -> Any:
    return np.quantile(draws, check_level(len(draws), level), axis=0, method="weibull")


def symmetric(estimate: Any, draws: Floats, level: float) -> Floats:
    """The estimate, give or take how far draws fall from it. Percentiles would double a bias."""
    half = upper_quantile(np.abs(draws - estimate), level)
    return np.array([estimate - half, estimate + half])


def log_ratio(weights: Floats, a: Floats, b: Floats) -> Floats:
    """Finite even at a weight of zero, so that draws can be subtracted and interpolated."""
    return np.log(np.maximum(weights @ a, 1e-300)) - np.log(np.maximum(weights @ b, 1e-300))


def weight_ends(ends: Callable[[Floats, Floats], Floats], scales: Floats) -> Floats:
    """Ends (2, ..., K) for the weights that apply to outcomes with these standard deviations."""
    own = np.eye(len(scales))
    return expit(np.stack([ends(a / scales, (1 - a) / scales) for a in own], axis=-1))


class ConstantIntervals(ABC):
    """For weights that all patients share."""

    @abstractmethod
    def ends(self, a: Floats, b: Floats, level: float) -> Floats:
        """Low and high ends for log(a @ w / b @ w)."""


@dataclass(frozen=True)
class SymmetricDraws(ConstantIntervals):
    estimate: Floats  # (K,)
    draws: Floats  # (draws, K)

    def ends(self, a: Floats, b: Floats, level: float) -> Floats:
        return symmetric(log_ratio(self.estimate, a, b), log_ratio(self.draws, a, b), level)


@dataclass(frozen=True)
class PatientIntervals:
    """For weights that differ between patients."""

    draw_weights: Callable[[Floats], Floats]  # from a utility design to (draws, n, K)

    def ends(self, design: Floats, estimate: Floats, level: float, scales: Floats) -> Floats:
        draws = self.draw_weights(design)
        return weight_ends(
            lambda a, b: symmetric(log_ratio(estimate, a, b), log_ratio(draws, a, b), level), scales
        )


WeightIntervals = ConstantIntervals | PatientIntervals
