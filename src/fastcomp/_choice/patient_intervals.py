"""Intervals for weights that differ between patients, from draws of theta."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._choice.intervals import Construction, drawn_ends, log_ratio, weight_ends
from fastcomp._choice.policy import Predictions
from fastcomp._data.cohort import Cohort
from fastcomp._engine.weights import user_weights
from fastcomp._runtime.arrays import Floats, row_blocks, softmax

_SUMMARY_PATIENTS = 1000
PATIENT_NOTE = (
    "Intervals for patient-specific weights rest partly on the prior for theta. They cover too "
    "seldom where the weights vary strongly (about 90% in simulations) or effects are very noisy. "
    "Use heterogeneity_test to tell whether they vary, and constant weights for a sound interval."
)


def _weights(design: Floats, theta: Floats) -> Floats:
    """(draws, n, K)."""
    scores = np.pad(theta @ design.T, ((0, 0), (0, 1), (0, 0)))
    return softmax(scores.swapaxes(0, 1)).transpose(1, 2, 0)


@dataclass(frozen=True)
class PatientIntervals:
    """Each array has the estimate of theta first, and then its draws."""

    construction: Construction
    theta: Floats  # (1 + draws, K - 1, d), on the utility basis
    mean_weights: Floats  # (1 + draws, K): over patients, in the user's units
    median_weights: Floats  # (1 + draws, K): standardised
    median_log_ratios: Floats  # (1 + draws, K, K): of standardised weights

    @classmethod
    def of(
        cls, cohort: Cohort, predictions: Predictions, draws: Floats, construction: Construction
    ) -> PatientIntervals:
        policy, total = predictions.policy, np.cumsum(cohort.mass)
        count = min(len(total), _SUMMARY_PATIENTS)  # evenly through the sample weights
        design = predictions.designs[policy.utility_basis]
        design = design[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
        theta, size = np.concatenate([policy.theta[None], draws]), len(policy.scales)
        means, medians = np.empty((2, len(theta), size))
        ratios = np.zeros((len(theta), size, size))
        for rows in row_blocks(len(theta), 64):
            weights = _weights(design, theta[rows])
            means[rows] = user_weights(weights, policy.scales).mean(axis=1)
            medians[rows] = np.median(weights, axis=1)
            for k, other in zip(*np.triu_indices(size, 1), strict=True):
                if size == 2:  # the ratio rises with the weight, so it has the same median patient
                    ratio = medians[rows, k] / medians[rows, other]
                else:
                    ratio = np.median(weights[..., k] / weights[..., other], axis=1)
                ratios[rows, k, other] = np.log(ratio)
        return cls(construction, theta, means, medians, ratios - ratios.swapaxes(1, 2))

    def ends(self, estimate: Any, values: Floats, level: float) -> Floats:
        return drawn_ends(self.construction, estimate, values, level)

    def weight_ends(
        self, estimate: Floats, weights: Floats, level: float, scales: Floats
    ) -> Floats:
        """For weights (..., K), which apply to outcomes with these standard deviations."""
        return weight_ends(
            lambda a, b: self.ends(log_ratio(estimate, a, b), log_ratio(weights, a, b), level),
            scales,
        )

    def patient_ends(
        self, design: Floats, estimate: Floats, level: float, scales: Floats
    ) -> Floats:
        """(2, n, K)."""
        ends = np.empty((2, *estimate.shape))
        for rows in row_blocks(len(design), 1 + 2_000_000 // self.mean_weights.size):
            ends[:, rows] = self.weight_ends(
                estimate[rows], _weights(design[rows], self.theta), level, scales
            )
        return ends
