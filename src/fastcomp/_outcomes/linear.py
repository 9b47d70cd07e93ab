"""Least-squares outcome models. Outcomes here are standardised, and higher is better."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._outcomes.basis import Basis, Designs
from fastcomp._runtime.arrays import Bools, Floats, Ints, independent_columns, row_blocks
from fastcomp._runtime.constants import SPANNED_OUTCOME_TERM, ZERO_CONTRAST


def drop_rounding(contrasts: Floats) -> Floats:
    contrasts[np.abs(contrasts) <= ZERO_CONTRAST] = 0
    return contrasts


def arm_coding(n_arms: int) -> Floats:
    """Row a is 1, then +1 or -1 for whether a is each arm after the first."""
    coding = 2 * np.eye(n_arms) - 1
    coding[:, 0] = 1
    return coding


def normal_equations(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None = None
) -> tuple[Floats, Floats, Bools]:
    """For the design times each column of the arms' coding: the Gram matrix, its products with
    the outcomes, and which terms the data can tell apart."""
    q, coding = design.shape[1], arm_coding(n_arms)
    grams, products = np.zeros((n_arms, q, q)), np.zeros((n_arms, q, outcomes.shape[1]))
    for rows in row_blocks(len(design)):
        for arm in range(n_arms):
            own = np.flatnonzero(arms[rows] == arm)
            block = design[rows].take(own, axis=0)
            weighted = block if weights is None else block * weights[rows][own, None]
            grams[arm] += weighted.T @ block
            products[arm] += (outcomes[rows].T.take(own, axis=1) @ weighted).T
    gram = np.einsum("aj,al,amn->jmln", coding, coding, grams).reshape(n_arms * q, -1)
    right = np.einsum("aj,amk->jmk", coding, products).reshape(n_arms * q, -1)
    return gram, right, independent_columns(gram, SPANNED_OUTCOME_TERM)


def least_squares(
    design: Floats, arms: Ints, n_arms: int, outcomes: Floats, weights: Floats | None = None
) -> tuple[Floats, Bools]:
    """Coefficients (arms, q, K) and which (arms, q) are estimable; the rest are zero.

    The design is orthonormal, so normal equations are stable.
    """
    gram, products, keep = normal_equations(design, arms, n_arms, outcomes, weights)
    coefficients = np.zeros_like(products)
    coefficients[keep] = np.linalg.solve(gram[np.ix_(keep, keep)], products[keep])
    return coefficients.reshape(n_arms, design.shape[1], -1), keep.reshape(n_arms, -1)


def arm_means(design: Floats, coefficients: Floats) -> Floats:
    """(n, arms, K)."""
    n_arms, q, size = coefficients.shape
    by_arm = np.einsum("aj,jmk->mak", arm_coding(n_arms), coefficients)
    return (design @ by_arm.reshape(q, -1)).reshape(len(design), n_arms, size)


@dataclass(frozen=True)
class LinearOutcomes:
    basis: Basis
    coefficients: Floats  # (arms, q, K), on the arms' coding

    @property
    def effects(self) -> Floats:
        """The coefficients (arms - 1, q, K) of each later arm's contrasts with the first."""
        return 2 * self.coefficients[1:]

    def contrasts(self, designs: Designs) -> Floats:
        """(n, arms - 1, K)."""
        design, (others, q, size) = designs[self.basis], self.effects.shape
        flat = design @ self.effects.transpose(1, 0, 2).reshape(q, -1)
        return drop_rounding(flat.reshape(len(design), others, size))

    def means(self, designs: Designs) -> Floats:
        return arm_means(designs[self.basis], self.coefficients)
