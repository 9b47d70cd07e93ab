"""How a bootstrap's draws move any patient's fitted means, in a form that holds no patient rows.

Each draw is kept as the coefficients of a regression on the covariates and the terms of any curves,
on the scale of the model's link. For least squares and the pooled model that is the refitted model
itself. The user's own model may curve in other ways, and what the regression misses of its change
is kept only as a variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis
from fastcomp._runtime.arrays import Floats, inverse_root


@dataclass(frozen=True)
class Projection:
    """Projects a refit's means onto a design, on the scale of the first fit's links."""

    design: Floats  # (n, q)
    shares: Floats  # (n,): the sample weights, which sum to one
    links: LinkedMeans
    fitted: Floats  # (n, arms, K): the means as first fitted

    @cached_property
    def _inverse_gram(self) -> Floats:
        """A generalised inverse (q, q), for two outcomes can have the same term."""
        root = inverse_root((self.design.T * self.shares) @ self.design)
        return root.T @ root

    def _coefficients(self, predictors: Floats) -> Floats:
        products = np.tensordot(predictors * self.shares[:, None, None], self.design, (0, 0))
        return products @ self._inverse_gram

    @cached_property
    def _fitted_predictors(self) -> Floats:
        return self.links.predictors(self.fitted)

    @cached_property
    def centre(self) -> Floats:
        """The (arms, K, q) coefficients of the first fit."""
        return self._coefficients(self._fitted_predictors)

    def __call__(self, means: Floats) -> tuple[Floats, Floats]:
        """Return a refit's coefficients (arms, K, q), and the variance (K,) that they miss.

        That variance is of one arm's change against the others', for only contrasts matter.
        """
        predictors = self.links.predictors(means)
        coefficients = self._coefficients(predictors)
        explained = np.tensordot(self.design, coefficients - self.centre, (1, 2))
        missed = predictors - self._fitted_predictors - explained
        variances = self.shares @ missed.var(axis=1, ddof=1)
        # A model with a link is a regression on that scale, so it leaves only rounding.
        return coefficients, np.where(np.equal(self.links.links, "identity"), variances, 0)


@dataclass(frozen=True)
class MeanDraws:
    """The outcome models of a bootstrap's draws. Outcomes are standardised."""

    basis: CurvedBasis
    links: LinkedMeans
    centre: Floats  # (arms, K, q): of the first fit
    coefficients: Floats  # (draws, arms, K, q)
    leftover: Floats  # (K,): the variance that the coefficients miss

    def __len__(self) -> int:
        return len(self.coefficients)

    def shifts(self, design: Floats, stream: np.random.Generator) -> Iterator[Floats]:
        """Yield, for each draw, how far it moves these patients' means (K, arms, n).

        The leftover variance is added as normal noise. All patients share that noise, so that one
        patient's result does not depend on who else is asked about.
        """
        columns = np.ascontiguousarray(design.T)
        fitted = self.links.by_outcome(columns, self.centre)
        leftover_std = np.sqrt(self.leftover)[:, None, None]
        for coefficients in self.coefficients:
            shifts = self.links.by_outcome(columns, coefficients) - fitted
            shifts += leftover_std * stream.standard_normal((*shifts.shape[:2], 1))
            yield shifts
