"""The algebra of least squares within each arm."""

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints, independent_columns, row_blocks
from fastcomp._runtime.constants import SPANNED_OUTCOME_TERM


def arm_coding(n_arms: int) -> Floats:
    """Row a is 1, then +1 or -1 for whether a is each arm after the first."""
    coding = 2 * np.eye(n_arms) - 1
    coding[:, 0] = 1
    return coding


def arm_sums(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Each arm's Gram matrix (arms, q, q), and its products with the outcomes (arms, q, K)."""
    q = design.shape[1]
    grams, products = np.zeros((n_arms, q, q)), np.zeros((n_arms, q, outcomes.shape[1]))
    for rows in row_blocks(len(design)):
        for arm in range(n_arms):
            own = np.flatnonzero(arms[rows] == arm)
            block = design[rows].take(own, axis=0)
            weighted = block if weights is None else block * weights[rows][own, None]
            grams[arm] += weighted.T @ block
            products[arm] += (outcomes[rows].T.take(own, axis=1) @ weighted).T
    return grams, products


def normal_equations(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats, Bools]:
    """For the design times each column of the arms' coding: the Gram matrix, its products with
    the outcomes, and which terms the data can tell apart."""
    q, coding = design.shape[1], arm_coding(n_arms)
    grams, products = arm_sums(design, arms, n_arms, outcomes, weights)
    gram = np.einsum("aj,al,amn->jmln", coding, coding, grams).reshape(n_arms * q, -1)
    right = np.einsum("aj,amk->jmk", coding, products).reshape(n_arms * q, -1)
    return gram, right, independent_columns(gram, SPANNED_OUTCOME_TERM)


def arm_means(design: Floats, coefficients: Floats) -> Floats:
    """(n, arms, K)."""
    n_arms, q, size = coefficients.shape
    by_arm = np.einsum("aj,jmk->mak", arm_coding(n_arms), coefficients)
    return (design @ by_arm.reshape(q, -1)).reshape(len(design), n_arms, size)
