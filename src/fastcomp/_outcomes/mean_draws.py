"""How a bootstrap's draws move any patient's fitted means, in a form that holds no patient rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._outcomes.basis import Basis
from fastcomp._runtime.arrays import Floats


@dataclass(frozen=True)
class LineFitter:
    """Sums up a refit's means by lines in the covariates, and by what those miss of its change."""

    design: Floats  # (n, q), orthonormal under the shares
    shares: Floats
    fitted: Floats  # (n, arms, K): the means as first fitted

    def lines(self, means: Floats) -> Floats:
        """(arms, K, q)."""
        return np.tensordot(means * self.shares[:, None, None], self.design, (0, 0))

    @cached_property
    def centre(self) -> Floats:
        return self.lines(self.fitted)

    def __call__(self, means: Floats) -> tuple[Floats, Floats]:
        """The lines; and the variance (K,) that they leave in one arm against the others."""
        lines = self.lines(means)
        rest = means - self.fitted - np.tensordot(self.design, lines - self.centre, (1, 2))
        return lines, self.shares @ rest.var(axis=1, ddof=1)


@dataclass(frozen=True)
class MeanDraws:
    basis: Basis
    means: LinkedMeans
    centre: Floats  # (arms, K, q)
    coefficients: Floats  # (draws, arms, K, q)
    leftover: Floats  # (K,): the variance that a model which curves in other ways adds

    def errors(
        self, design: Floats, weights: Floats, count: int, stream: np.random.Generator
    ) -> Iterator[Floats]:
        """For each of the first draws, how far it moves each arm's utility (arms, n).

        `weights` (n, K) apply to the standardised outcomes.
        """
        columns, weights = np.ascontiguousarray(design.T), np.ascontiguousarray(weights.T)
        centre, spread = (
            self.means.utilities(columns, self.centre, weights),
            np.sqrt(self.leftover @ weights**2),
        )
        for coefficients in self.coefficients[:count]:
            errors = self.means.utilities(columns, coefficients, weights) - centre
            yield errors + spread * stream.standard_normal((len(errors), 1))
