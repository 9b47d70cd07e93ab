"""Intervals for weights that differ between patients, from draws of theta.

Each is pointwise: it is for one patient's weight, or one summary over patients, at a time.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._choice.intervals import Construction, drawn_ends, log_ratio, weight_ends
from fastcomp._data.cohort import Cohort
from fastcomp._engine.weights import user_weights
from fastcomp._policy.policy import Predictions
from fastcomp._runtime.arrays import Floats, row_blocks, softmax
from fastcomp._runtime.cautions import Finding

_SUMMARY_PATIENTS = 1000  # each draw's means and medians are taken over so many, to save time
_DRAWS_AT_ONCE = 64  # this and the next only bound the memory in use
_WEIGHTS_AT_ONCE = 2_000_000
PATIENT_CAUTION = Finding(
    "patient_intervals",
    "Intervals for patient-specific weights rest partly on the prior for theta. They cover too "
    "seldom where the weights vary strongly (86% to 90% in simulations) or effects are very noisy. "
    "The interval for the value rests on them, and has covered as little as 81%. Use "
    "heterogeneity_test to tell whether they vary, and constant weights for a sound interval.",
)


def _weights(design: Floats, theta: Floats) -> Floats:
    """Return the weights (draws, n, K) that each draw of theta gives each patient."""
    log_odds = np.pad(theta @ design.T, ((0, 0), (0, 1), (0, 0)))
    return softmax(log_odds.swapaxes(0, 1)).transpose(1, 2, 0)


def _representative_rows(cohort: Cohort) -> np.ndarray:
    """Return a systematic sample of the rows, with probabilities in proportion to their weights."""
    cumulative = np.cumsum(cohort.sample_weights)
    count = min(len(cumulative), _SUMMARY_PATIENTS)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def _median_log_ratios(weights: Floats, medians: Floats) -> Floats:
    """Return each draw's (K, K) log of the median, over patients, of one weight over another."""
    n_draws, _, n_outcomes = weights.shape
    log_ratios = np.zeros((n_draws, n_outcomes, n_outcomes))
    for k, other in itertools.combinations(range(n_outcomes), 2):
        if n_outcomes == 2:  # the ratio rises with the weight, so it has the same median patient
            ratio = medians[:, k] / medians[:, other]
        else:
            ratio = np.median(weights[..., k] / weights[..., other], axis=1)
        log_ratios[:, k, other] = np.log(ratio)
    return log_ratios - log_ratios.swapaxes(1, 2)


@dataclass(frozen=True)
class PatientIntervals:
    """Theta and its summaries over patients. Each array has the estimate first, then the draws."""

    construction: Construction
    theta: Floats  # (1 + draws, K - 1, d), on the utility basis
    mean_weights: Floats  # (1 + draws, K): over patients, in the user's units
    median_weights: Floats  # (1 + draws, K): standardised
    median_log_ratios: Floats  # (1 + draws, K, K): of standardised weights

    @classmethod
    def of(
        cls, cohort: Cohort, predictions: Predictions, draws: Floats, construction: Construction
    ) -> PatientIntervals:
        """Summarise the draws of theta (draws, K - 1, d) over these patients."""
        policy = predictions.policy
        design = predictions.designs[policy.utility_basis][_representative_rows(cohort)]
        theta = np.concatenate([policy.theta[None], draws])
        means, medians, log_ratios = [], [], []
        for block in row_blocks(len(theta), _DRAWS_AT_ONCE):
            weights = _weights(design, theta[block])
            means.append(user_weights(weights, policy.scales).mean(axis=1))
            medians.append(np.median(weights, axis=1))
            log_ratios.append(_median_log_ratios(weights, medians[-1]))
        return cls(construction, theta, np.vstack(means), np.vstack(medians), np.vstack(log_ratios))

    def ends(self, estimate: Any, values: Floats, level: float) -> Floats:
        """Return the ends for an estimate, from its values at the fit and then at each draw."""
        return drawn_ends(self.construction, estimate, values, level)

    def weight_ends(
        self, estimate: Floats, weights: Floats, level: float, scales: Floats
    ) -> Floats:
        """Return the ends for weights (..., K), of outcomes with these standard deviations."""

        def log_ratio_ends(a: Floats, b: Floats) -> Floats:
            return self.ends(log_ratio(estimate, a, b), log_ratio(weights, a, b), level)

        return weight_ends(log_ratio_ends, scales)

    def patient_ends(
        self, design: Floats, estimate: Floats, level: float, scales: Floats
    ) -> Floats:
        """Return the ends (2, n, K) for each patient's weights."""
        ends = np.empty((2, *estimate.shape))
        for rows in row_blocks(len(design), 1 + _WEIGHTS_AT_ONCE // self.mean_weights.size):
            drawn = _weights(design[rows], self.theta)
            ends[:, rows] = self.weight_ends(estimate[rows], drawn, level, scales)
        return ends
