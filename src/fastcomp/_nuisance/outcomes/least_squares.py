"""The algebra of least squares within each arm.

The mean in arm a is x' sum_j coding[a, j] coefficients[j], for a design row x. That is one
regression with every interaction of the arms and the covariates, and it fits the same means as a
separate regression in each arm. With two arms the coding is -1 and +1, as in the paper.
"""

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints, independent_columns, row_blocks
from fastcomp._runtime.constants import SPANNED_OUTCOME_TERM


def arm_coding(n_arms: int) -> Floats:
    """Return the (arms, arms) coding: a one, then +1 or -1 for being each arm after the first."""
    coding = 2 * np.eye(n_arms) - 1
    coding[:, 0] = 1
    return coding


def arm_sums(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Return each arm's X'WX (arms, q, q) and X'WY (arms, q, K)."""
    q = design.shape[1]
    grams = np.zeros((n_arms, q, q))
    products = np.zeros((n_arms, q, outcomes.shape[1]))
    for rows in row_blocks(len(design)):
        for arm in range(n_arms):
            members = np.flatnonzero(arms[rows] == arm)
            block = design[rows].take(members, axis=0)
            weighted = block if weights is None else block * weights[rows][members, None]
            grams[arm] += weighted.T @ block
            products[arm] += (outcomes[rows].T.take(members, axis=1) @ weighted).T
    return grams, products


def normal_equations(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats, Bools]:
    """Return Z'WZ, Z'WY, and which columns of Z the earlier ones do not span.

    Z (n, arms * q) is the design times each column of the arms' coding.
    """
    n_terms = n_arms * design.shape[1]
    coding = arm_coding(n_arms)
    arm_grams, arm_products = arm_sums(design, arms, n_arms, outcomes, weights)
    gram = np.einsum("aj,al,amn->jmln", coding, coding, arm_grams).reshape(n_terms, -1)
    products = np.einsum("aj,amk->jmk", coding, arm_products).reshape(n_terms, -1)
    return gram, products, independent_columns(gram, SPANNED_OUTCOME_TERM)


def arm_means(design: Floats, coefficients: Floats) -> Floats:
    """Return the means (n, arms, K), from coefficients (arms, q, K) on the arms' coding."""
    n_arms, q, n_outcomes = coefficients.shape
    by_arm = np.einsum("aj,jmk->mak", arm_coding(n_arms), coefficients)
    return (design @ by_arm.reshape(q, -1)).reshape(len(design), n_arms, n_outcomes)
