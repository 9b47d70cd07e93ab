"""Least-squares outcome models. Outcomes here are standardised, and higher is better."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastcomp._outcomes.basis import Basis, Designs
from fastcomp._outcomes.interface import EffectLines, OutcomeData, OutcomeModel, drop_rounding
from fastcomp._runtime.arrays import Bools, Floats, Ints, independent_columns, row_blocks
from fastcomp._runtime.constants import SPANNED_OUTCOME_TERM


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


def arm_means(design: Floats, coefficients: Floats) -> Floats:
    """(n, arms, K)."""
    n_arms, q, size = coefficients.shape
    by_arm = np.einsum("aj,jmk->mak", arm_coding(n_arms), coefficients)
    return (design @ by_arm.reshape(q, -1)).reshape(len(design), n_arms, size)


@dataclass(frozen=True)
class LinearOutcomes(OutcomeModel):
    """Least squares within each arm."""

    name = "least squares"
    has_linear_error = True
    refits_in_kernel = True

    basis: Basis
    coefficients: Floats  # (arms, q, K), on the arms' coding; zero where they cannot be estimated

    @classmethod
    def accepts(cls, choice: Any) -> bool:
        return choice is None

    @classmethod
    def least_patients(cls, terms: int) -> int:
        return terms + 1

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        """The design is orthonormal, so normal equations are stable."""
        cohort, basis = data.cohort, data.designs.full_basis
        gram, products, keep = normal_equations(
            data.designs[basis], cohort.arms, cohort.n_arms, data.observed, cohort.weights
        )
        coefficients = np.zeros_like(products)
        coefficients[keep] = np.linalg.solve(gram[np.ix_(keep, keep)], products[keep])
        return cls(basis, coefficients.reshape(cohort.n_arms, basis.size, -1))

    def means(self, designs: Designs) -> Floats:
        return arm_means(designs[self.basis], self.coefficients)

    def lines(self) -> EffectLines:
        return EffectLines(self.basis, 2 * self.coefficients[1:])

    def contrasts(self, designs: Designs) -> Floats:
        design, effects = designs[self.basis], self.lines().coefficients
        flat = design @ effects.transpose(1, 0, 2).reshape(self.basis.size, -1)
        return drop_rounding(flat.reshape(len(design), len(effects), effects.shape[2]))

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        arms, counts = data.cohort.arms, np.bincount(data.cohort.arms)
        residuals = data.observed - self.means(data.designs)[np.arange(len(arms)), arms]
        return residuals * np.sqrt(counts / np.maximum(counts - self.basis.size, 1))[arms, None]

    def unestimated(self, data: OutcomeData) -> list[str]:
        if self.coefficients[1:].all():
            return []
        cohort, unused = data.cohort, self.basis.unused
        keep = normal_equations(
            data.designs[self.basis], cohort.arms, cohort.n_arms, data.observed
        )[2]
        lost = ~keep.reshape(cohort.n_arms, -1)[1:, 1:].all(axis=0)
        used = [j for j in self.basis.columns if j not in unused]
        return [cohort.schema.encoder.features[used[j]] for j in np.flatnonzero(lost)]
