"""The sampling error of least-squares outcome models, by the formula in `sandwich`.

Here V = 1. The dispersion cancels between the bread and the meat, so it is taken as one, and the
leverage term is multiplied by the arm's residual covariance between the outcomes:

    noise = n_a / (n_a - q) * sum_i w_i e_i e_i' / sum_i w_i

over the arm's n_a patients, where e_i holds the K unweighted residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.least_squares import arm_coding, normal_equations
from fastcomp._nuisance.outcomes.sandwich import (
    arm_blocks,
    leverage_terms,
    leverages,
    sandwich_meat,
)
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import check_covariance
from fastcomp._runtime.tolerances import TINY_SCALE


@dataclass(frozen=True)
class LinearError:
    """Least-squares coefficients on the arms' coding, with their sandwich covariance."""

    coefficients: Floats  # (arms, q, K)
    covariance: Floats  # (arms, q, K, arms, q, K)
    dof: Floats  # (K,): of each outcome's variance; few if a few residuals make it up
    bread: Floats  # (arms, arms * q, q): from each arm's scores to all the coefficients
    residuals: Floats  # (n, K), times the sample weights

    @property
    def effects(self) -> Floats:
        """The coefficients (arms - 1, q, K) of each later arm's contrasts with the first."""
        return 2 * self.coefficients[1:]  # an arm's code goes from -1 to +1

    @property
    def effect_covariance(self) -> Floats:
        """The covariance (arms - 1, q, K, arms - 1, q, K) of `effects`."""
        return 4 * self.covariance[1:, :, :, 1:]


def _residuals(cohort: Cohort, design: Floats, outcomes: Floats, coefficients: Floats) -> Floats:
    """Return the unweighted residuals (n, K)."""
    by_arm = [np.tensordot(codes, coefficients, 1) for codes in arm_coding(cohort.n_arms)]
    residuals = np.empty_like(outcomes)
    for arm, rows, x in arm_blocks(cohort, design):
        residuals[rows] = outcomes[rows] - x @ by_arm[arm]
    return residuals


def _leverage_with_noise(
    cohort: Cohort, design: Floats, bread: Floats, residuals: Floats
) -> Floats:
    """Return each arm's leverage term times its residual covariance, as (arms, q, K, q, K)."""
    n_arms = cohort.n_arms
    q = design.shape[1]
    n_outcomes = residuals.shape[1]
    weights = cohort.sample_weights
    own_breads = np.empty((n_arms, q, q))
    for arm, codes in enumerate(arm_coding(n_arms)):
        own_breads[arm] = np.tensordot(codes, bread[arm].reshape(n_arms, q, q), 1)
    missing_variances = weights**2 * leverages(cohort, design, own_breads, working_weights=weights)
    terms = leverage_terms(cohort, design, missing_variances)

    gains = np.sqrt([cohort.oversampling(own) for own in residuals.T])
    with_noise = np.empty((n_arms, q, n_outcomes, q, n_outcomes))
    for arm in range(n_arms):
        members = np.flatnonzero(cohort.arms == arm)
        arm_residuals = residuals[members] / gains
        arm_weights = weights[members]
        mean_squares = (arm_residuals.T * arm_weights) @ arm_residuals / arm_weights.sum()
        product = np.einsum("mn,kl->mknl", terms[arm], mean_squares)
        with_noise[arm] = product * len(members) / max(1, len(members) - q)
    return with_noise


def _variance_dof(residuals: Floats) -> Floats:
    """Return the degrees of freedom (K,) of each outcome's sum of squared residuals.

    They are Satterthwaite's 2 * mean ** 2 / variance (Biometrics Bulletin 2, 1946), with the
    variance taken to be the sum of the fourth powers. That is right for a sum of a few rare
    events. For normal residuals it gives two thirds of their number, which errs on the safe side.
    """
    squares = residuals**2 + TINY_SCALE
    return 2 * squares.sum(axis=0) ** 2 / np.einsum("ik,ik->k", squares, squares)


def linear_error(cohort: Cohort, design: Floats, scales: Floats) -> LinearError:
    """Return least squares of the standardised outcomes on this design, with its covariance."""
    n_arms = cohort.n_arms
    q = design.shape[1]
    n_outcomes = len(scales)
    check_covariance(n_arms, q, n_outcomes)

    outcomes = cohort.outcomes * (cohort.schema.signs / scales)
    gram, products, estimable = normal_equations(
        design, cohort.arms, n_arms, outcomes, cohort.weights
    )
    inverse = np.zeros_like(gram)
    inverse[np.ix_(estimable, estimable)] = np.linalg.inv(gram[np.ix_(estimable, estimable)])
    coefficients = (inverse @ products).reshape(n_arms, q, n_outcomes)
    bread = np.einsum("rjm,aj->arm", inverse.reshape(-1, n_arms, q), arm_coding(n_arms))

    residuals = _residuals(cohort, design, outcomes, coefficients)
    leverage = _leverage_with_noise(cohort, design, bread, residuals)
    residuals *= cohort.sample_weights[:, None]
    meat = sandwich_meat(cohort, design, residuals, leverage)

    # All the outcomes have the same bread, so each side takes one matrix product.
    flat_bread = bread.transpose(1, 0, 2).reshape(n_arms * q, -1)
    left = (flat_bread @ meat.reshape(n_arms * q, -1)).reshape(-1, n_arms * q, n_outcomes)
    covariance = (flat_bread @ left).reshape(meat.shape)
    return LinearError(coefficients, covariance, _variance_dof(residuals), bread, residuals)
