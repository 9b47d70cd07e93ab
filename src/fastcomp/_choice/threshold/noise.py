"""How much of the fitted effects is noise, for checks that would otherwise take them as known.

It is judged by least squares within each arm, on the outcome models' terms, with the textbook
covariance. That is rough, and overstates the error of a model that shrinks, but it is quick.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._nuisance.outcomes.least_squares import arm_sums
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.evidence import STRONG, standard_errors_needed, wald_pvalue
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import ROUNDING


@dataclass(frozen=True)
class EffectNoise:
    """The standardised effects' coefficients, with the two factors of each arm's covariance."""

    design: Floats  # (n, q), orthonormal, whose first column is constant
    effects: Floats  # (q, K)
    inverses: Floats  # (2, q, q): of X'X
    residuals: Floats  # (2, K, K): their covariance

    def _covariance(self, weights: Floats) -> Floats:
        """Return the covariance (q, q) of the coefficients of a weighted sum of the effects."""
        variances = np.maximum(self.residuals @ weights @ weights, ROUNDING)
        return np.tensordot(variances, self.inverses, 1)

    def pvalue(self) -> float:
        """Test that the arm changes no outcome, on average or for anyone, with Bonferroni's bar."""
        pvalues = []
        for effect, only in zip(self.effects.T, np.eye(self.effects.shape[1]), strict=True):
            covariance = self._covariance(only)
            pvalues.append(wald_pvalue(effect[0] ** 2 / covariance[0, 0], 1, np.inf))
            statistic = effect @ np.linalg.pinv(covariance, ROUNDING, hermitian=True) @ effect
            pvalues.append(wald_pvalue(statistic, len(effect), np.inf))
        return min(pvalues) * len(pvalues)

    def is_sure(self, analysis: Analysis) -> Bools:
        """Return for whom there is strong evidence that the recommended arm is the better."""
        predictions = analysis.predictions
        covariance = self._covariance(predictions.weights.mean(axis=0))
        variances = np.einsum("ij,ij->i", self.design @ covariance, self.design)
        gains = np.einsum("ik,ik->i", predictions.contrasts[:, 0], predictions.weights)
        return gains**2 > standard_errors_needed(STRONG) ** 2 * variances


@memoised
def effect_noise(analysis: Analysis) -> EffectNoise | None:
    """Return the noise, unless an arm has too few patients for least squares."""
    design, arms = analysis.outcome_design, analysis.cohort.arms
    dof = np.bincount(arms, minlength=2) - design.shape[1]
    if dof.min() < 1:
        return None
    observed = analysis.completed.observed
    grams, products = arm_sums(design, arms, 2, observed, None)
    inverses: Floats = np.linalg.pinv(grams, ROUNDING, hermitian=True).astype(float)
    coefficients = inverses @ products
    squares = np.array([own.T @ own for own in (observed[arms == 0], observed[arms == 1])])
    residuals = (squares - coefficients.swapaxes(1, 2) @ products) / dof[:, None, None]
    return EffectNoise(design, coefficients[1] - coefficients[0], inverses, residuals)
