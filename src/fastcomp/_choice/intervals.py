"""Intervals for weights, in a form that holds no patient rows.

A weight, an exchange rate and a value are each a function of log(a @ w / b @ w), for standardised
weights w and some non-negative a and b. So one interval, for that, serves them all.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fastcomp._runtime.arguments import number_between
from fastcomp._runtime.arrays import Floats, expit
from fastcomp._runtime.cautions import warn

_AS_GOOD_AS_ZERO = 100  # a log ratio that only a weight of zero reaches
Construction = Literal["central", "symmetric", "whole range"]
Ends = Callable[[Floats, Floats], Floats]


def check_level(n_draws: int, level: float) -> float:
    needed = math.ceil(1 / (1 - number_between("level", level, 0, 1)) - 1e-9) - 1
    if n_draws < needed:
        warn(f"{n_draws} draws make a {level:g} interval too narrow. Use at least {needed}.")
    return level


def critical_value(level: float, freedom: float = np.inf) -> float:
    """Of Student's t, for a two-sided interval."""
    from scipy.special import ndtri, stdtrit

    tail = 0.5 + number_between("level", level, 0, 1) / 2
    return float(stdtrit(freedom, tail) if np.isfinite(freedom) else ndtri(tail))


def upper_quantile(draws: Floats, level: float) -> Any:
    return np.quantile(draws, level, axis=0, method="weibull")


def log_ratio(weights: Floats, a: Floats, b: Floats) -> Floats:
    """Finite even at a weight of zero, so that draws can be subtracted and interpolated."""
    return np.log(np.maximum(weights @ a, 1e-300)) - np.log(np.maximum(weights @ b, 1e-300))


def weight_ends(ends: Ends, scales: Floats) -> Floats:
    """Ends (2, ..., K) for the weights that apply to outcomes with these standard deviations."""
    own = np.eye(len(scales))
    return expit(np.stack([ends(a / scales, (1 - a) / scales) for a in own], axis=-1))


def drawn_ends(construction: Construction, estimate: Any, values: Floats, level: float) -> Floats:
    """On an unbounded scale. `values` are those at the fit, and then at each draw.

    Central ends are draws, never between two, and hold the estimate. Symmetric ones are the
    estimate give or take how far draws fall from it, where percentiles would double a bias.
    """
    if construction == "central":
        ordered = np.sort(values[1:], axis=0)
        tail = max(0, int(len(values) * (1 - level) / 2 + 1e-9) - 1)
        low, high = ordered[tail], ordered[-1 - tail]
        return np.array([np.minimum(low, estimate), np.maximum(high, estimate)])
    half = upper_quantile(np.abs(values[1:] - values[0]), level)
    if construction == "whole range":
        half = half + np.inf
    return np.array([estimate - half, estimate + half])


@dataclass(frozen=True)
class ConstantIntervals(ABC):
    """For weights that all patients share."""

    estimate: Floats  # (K,), standardised

    def ends(self, a: Floats, b: Floats, level: float) -> Floats:
        """Low and high ends for log(a @ w / b @ w). An end that the data do not bound is
        infinite."""
        found = self._ends(a / a.max(), b / b.max(), level)
        point = log_ratio(self.estimate, a / a.max(), b / b.max())
        held = np.array([min(found[0], point), max(found[1], point)])
        held = np.where(np.abs(held) > _AS_GOOD_AS_ZERO, np.copysign(np.inf, held), held)
        return held + np.log(a.max() / b.max())

    @abstractmethod
    def _ends(self, a: Floats, b: Floats, level: float) -> Floats: ...


@dataclass(frozen=True)
class DrawnIntervals(ConstantIntervals):
    draws: Floats  # (draws, K); stated weights are their own only draw
    construction: Construction = "central"

    def _ends(self, a: Floats, b: Floats, level: float) -> Floats:
        values = log_ratio(np.vstack([self.estimate, self.draws]), a, b)
        return drawn_ends(self.construction, values[0], values, level)


@dataclass(frozen=True)
class Widest(ConstantIntervals):
    parts: tuple[ConstantIntervals, ...]

    def _ends(self, a: Floats, b: Floats, level: float) -> Floats:
        found = np.array([part.ends(a, b, level) for part in self.parts])
        return np.array([found[:, 0].min(), found[:, 1].max()])
