"""From bootstrap draws to intervals."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._backends import load_engine
from fastcomp._findings import FastcompWarning
from fastcomp._model import expit, interval_weights
from fastcomp._options import number_between
from fastcomp._records import Floats, Plan, Problem


def _upper_quantile(draws: Floats, level: float) -> Any:
    needed = math.ceil(1 / (1 - number_between("level", level, 0, 1)) - 1e-9) - 1
    if len(draws) < needed:
        message = f"{len(draws)} draws make a {level:g} interval too narrow. Use at least {needed}."
        warnings.warn(message, FastcompWarning, stacklevel=4)
    return np.quantile(draws, level, axis=0, method="weibull")


def symmetric(estimate: Any, draws: Floats, level: float) -> Floats:
    """The estimate, give or take how far draws fall from it. Percentiles would double a bias."""
    half = _upper_quantile(np.abs(draws - estimate), level)
    return np.array([estimate - half, estimate + half])


def _logit(weights: Floats) -> Floats:
    """Of each weight against the others' sum, which stays exact for a weight next to one."""
    others = weights @ (1 - np.eye(weights.shape[-1]))
    return np.log(np.maximum(weights, 1e-300)) - np.log(np.maximum(others, 1e-300))


def symmetric_weights(estimate: Floats, draws: Floats, level: float) -> Floats:
    """On the log-odds scale, where a change of two outcomes' units is only a shift."""
    return expit(symmetric(_logit(estimate), _logit(draws), level))


@dataclass(frozen=True)
class Inversion:
    """Two constant weights. A threshold's draws cover too seldom, so a test is inverted instead."""

    backend: str
    problem: Problem
    scales: Floats
    weights: Floats  # the estimate, in the user's units
    shortfalls: Floats  # the depth that each draw needed to reach the weights that generated it
    outcome_means: Floats  # under the rule; higher is better
    outcome_errors: Floats  # draws of the value's error, were the weights known

    def span(self, level: float) -> Floats:
        """Rows of weights: both ends that the likelihood-ratio test accepts, and the estimate."""
        plan = Plan(depth=_upper_quantile(self.shortfalls, level) + 1e-8)
        found = load_engine(self.backend).search(self.problem, plan, [], 1)
        return np.vstack([interval_weights(found.interval, self.scales), self.weights])

    def value_margins(self, level: float) -> Floats:
        """Below and above. The value is linear in the weights; the two errors add in quadrature."""
        shifts = (self.span(level) - self.weights) @ self.outcome_means
        noise = _upper_quantile(np.abs(self.outcome_errors), level)
        return np.hypot([shifts.min(), shifts.max()], noise)
