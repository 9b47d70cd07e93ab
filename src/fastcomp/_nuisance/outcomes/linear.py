"""Weighted least squares within each arm, which is the paper's outcome model.

Outcomes here are standardised, and higher is better. `least_squares` has the algebra, and
`covariance` the sampling error.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._nuisance.outcomes.interface import (
    EffectLines,
    OutcomeData,
    OutcomeModel,
    drop_rounding,
)
from fastcomp._nuisance.outcomes.least_squares import arm_means, normal_equations
from fastcomp._runtime.arrays import Floats, at_arms


@dataclass(frozen=True)
class LinearOutcomes(OutcomeModel):
    """Least squares within each arm."""

    name = "least squares"
    label = "linear (least squares within each arm)"
    has_linear_error = True
    has_error_model = True
    refits_in_kernel = True

    basis: Basis
    coefficients: Floats  # (arms, q, K), on the arms' coding; zero where they cannot be estimated

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        return isinstance(specification, str) and specification == "linear"

    @classmethod
    def least_patients(cls, terms: int) -> int:
        return terms + 1

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        """Solve the normal equations, which are stable because the design is orthonormal."""
        cohort = data.cohort
        basis = data.designs.full_basis
        gram, products, estimable = normal_equations(
            data.designs[basis], cohort.arms, cohort.n_arms, data.observed, cohort.weights
        )
        coefficients = np.zeros_like(products)
        coefficients[estimable] = np.linalg.solve(
            gram[np.ix_(estimable, estimable)], products[estimable]
        )
        return cls(basis, coefficients.reshape(cohort.n_arms, basis.size, -1))

    def means(self, designs: Designs) -> Floats:
        return arm_means(designs[self.basis], self.coefficients)

    def lines(self) -> EffectLines:
        return EffectLines(self.basis, 2 * self.coefficients[1:])  # a code goes from -1 to +1

    def contrasts(self, designs: Designs) -> Floats:
        design = designs[self.basis]
        effects = self.lines().coefficients
        n_later_arms, q, n_outcomes = effects.shape
        flat = design @ effects.transpose(1, 0, 2).reshape(q, -1)
        return drop_rounding(flat.reshape(len(design), n_later_arms, n_outcomes))

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return the residuals times sqrt(n_a / (n_a - q)), for an arm of n_a patients."""
        arms = data.cohort.arms
        counts = np.bincount(arms)
        inflations = counts / np.maximum(counts - self.basis.size, 1)
        residuals = data.observed - at_arms(self.means(data.designs), arms)
        return residuals * np.sqrt(inflations)[arms, None]

    def unestimated(self, data: OutcomeData) -> list[str]:
        """Return the terms along which the data could not tell how some arm's effect changes."""
        if data.fitting and self.coefficients[1:].all():
            return []  # the fit would have left such a term at zero
        cohort = data.cohort
        _, _, estimable = normal_equations(
            data.designs[self.basis], cohort.arms, cohort.n_arms, data.observed
        )
        effect_slopes_estimable = estimable.reshape(cohort.n_arms, -1)[1:, 1:]
        lost = np.flatnonzero(~effect_slopes_estimable.all(axis=0))
        unused = self.basis.unused
        used = [j for j in self.basis.columns if j not in unused]
        return [cohort.schema.encoder.features[used[j]] for j in lost]
