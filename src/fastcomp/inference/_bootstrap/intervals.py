"""From a bootstrap's draws to an interval for each estimate.

The choice model says how its weights get their intervals. Every other parameter has a symmetric
bootstrap interval, as `drawn_ends` defines it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Coefficients, Draws, ValueParts
from fastcomp._choice.intervals import ConstantIntervals, drawn_ends, upper_quantile, weight_ends
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._policy.policy import user_theta
from fastcomp._runtime.arrays import Floats, expit
from fastcomp._runtime.evidence import critical_value

_OF_WEIGHTS = "weights", "standardised weights", "theta"


@dataclass(frozen=True)
class Intervals:
    """Each method returns the low and the high end, on a leading axis."""

    fitted: FittedRule
    draws: Draws
    optimism: float  # by how much the fitted value may overstate the true one
    dof: float

    def _expansion(self, level: float) -> float:
        """Return the factor that widens an interval from few groups, or from unequal weights.

        The bootstrap's variance is short by (G - 1) / G for G units, and its quantiles are the
        normal's and not Student's t. The factor mends both, as the expanded percentile interval
        does (Hesterberg, The American Statistician 69, 2015).
        """
        if np.isinf(self.dof):
            return 1.0
        return critical_value(level, self.dof) / critical_value(level) * np.sqrt(1 + 1 / self.dof)

    def _symmetric(self, name: str, estimate: Coefficients, level: float) -> Floats:
        """Return the symmetric bootstrap interval of a parameter, kept within its limits."""
        errors = (self.draws.parameters[name] - estimate.values) * self._expansion(level)
        values = np.concatenate([[estimate.values], estimate.values + errors])
        return drawn_ends("symmetric", estimate.values, values, level).clip(*estimate.limits)

    def _constant_weights(self, intervals: ConstantIntervals, name: str, level: float) -> Floats:
        """Return the interval of weights that all patients share, on the scale that is named."""
        scales = self.fitted.policy.scales
        ends = partial(intervals.ends, level=level)
        if name == "weights":
            return weight_ends(ends, scales)
        if name == "standardised weights":
            return weight_ends(ends, np.ones(len(scales)))
        *leading, last = np.eye(len(scales)) / scales
        intercepts = np.column_stack([ends(own, last) for own in leading])[..., None]
        n_slopes = len(self.fitted.policy.utility_basis.columns)  # of columns that do not vary
        return np.pad(intercepts, ((0, 0), (0, 0), (0, n_slopes)))

    def _patient_weights(self, intervals: PatientIntervals, name: str, level: float) -> Floats:
        """Return the interval of theta, or of a summary of the patients' own weights."""
        fitted = self.fitted
        scales = fitted.policy.scales
        if name == "weights":
            estimate = fitted.training.weights
            unscaled = np.ones(len(scales))
            return intervals.weight_ends(estimate, intervals.mean_weights, level, unscaled)
        if name == "standardised weights":
            # Medians need not sum to one, so each is set against its own remainder.
            estimate = _with_remainders(fitted.weight_quartiles[0, 1])
            drawn = _with_remainders(intervals.median_weights)
            return intervals.weight_ends(estimate, drawn, level, np.ones(2))[..., 0]
        theta = user_theta(fitted.policy.utility_basis, intervals.theta, scales)
        return intervals.ends(fitted.theta, theta, level)

    def _constant_value(
        self, intervals: ConstantIntervals, parts: ValueParts, value: float, level: float
    ) -> Floats:
        """Return the value's interval by the method of variance estimates recovery (MOVER).

        The value is linear in the weights, so their interval gives it a range. On each side, the
        margin of that range and the margin that known weights would leave are added in quadrature
        (Zou and Donner, Statistics in Medicine 27, 2008).
        """
        scales = self.fitted.policy.scales
        means = parts.outcome_means * scales
        least, most = means.min(), means.max()
        from_weights = np.full(2, least)
        if most > least:
            log_odds = intervals.ends((means - least) / scales, (most - means) / scales, level)
            from_weights += (most - least) * expit(log_odds)
        from_outcomes = upper_quantile(np.abs(parts.errors), level) * self._expansion(level)
        margins = np.hypot(from_weights - value, from_outcomes)
        return value + margins * [-1, 1]

    def _value(self, estimate: Coefficients, level: float) -> Floats:
        """Return the interval for the true value of the fitted rule."""
        intervals = self.draws.weight_intervals
        parts = self.draws.value_parts
        if parts and isinstance(intervals, ConstantIntervals):
            low, high = self._constant_value(intervals, parts, estimate.values, level)
        else:
            low, high = self._symmetric("value", estimate, level)
        return np.array([low - self.optimism, high])

    def of(self, name: str, estimate: Coefficients, level: float) -> Floats:
        """Return the interval of the estimate with this name."""
        intervals = self.draws.weight_intervals
        if name == "exchange rates":
            last = len(estimate.values)
            return np.transpose([self.exchange_rate(k, last, level) for k in range(last)])
        if name == "value":
            return self._value(estimate, level)
        if name not in _OF_WEIGHTS:
            return self._symmetric(name, estimate, level)
        if isinstance(intervals, ConstantIntervals):
            return self._constant_weights(intervals, name, level)
        return self._patient_weights(intervals, name, level)

    def exchange_rate(self, outcome: int, price: int, level: float) -> Floats:
        """Return the interval for one outcome's weight over another's, in their own units."""
        intervals = self.draws.weight_intervals
        scales = self.fitted.policy.scales
        if isinstance(intervals, ConstantIntervals):
            per_unit = np.eye(len(scales)) / scales
            log_rates = intervals.ends(per_unit[outcome], per_unit[price], level)
        else:
            estimate = np.log(self.fitted.rate_quartiles[1, outcome, price])
            standardised = intervals.median_log_ratios[:, outcome, price]
            drawn = standardised + np.log(scales[price] / scales[outcome])
            log_rates = intervals.ends(estimate, drawn, level)
        with np.errstate(over="ignore"):
            return np.exp(log_rates)

    def each_patients_weights(self, X: Floats, level: float, scales: Floats) -> Floats:
        """Return (2, n, K) for encoded patients, and outcomes with these standard deviations."""
        intervals = self.draws.weight_intervals
        if isinstance(intervals, ConstantIntervals):
            shared = weight_ends(partial(intervals.ends, level=level), scales)
            return np.repeat(shared[:, None], len(X), axis=1)
        policy = self.fitted.policy
        designs = Designs(X)
        estimate = policy.weights(designs, self.fitted.settings)
        return intervals.patient_ends(designs[policy.utility_basis], estimate, level, scales)


def _with_remainders(weights: Floats) -> Floats:
    """Return each weight beside one minus it, on a new last axis."""
    return np.stack([weights, 1 - weights], axis=-1)
