"""A normal approximation to the posterior of an outcome model's coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.pooled_records import LinkedMeans, inverse_link
from fastcomp._nuisance.outcomes.effect_error import Axes, EffectError, Errors
from fastcomp._runtime.arrays import Floats, Ints, block_diagonal, inverse_root, symmetric_root


class NormalDraws(NamedTuple):
    """Draws of the coefficients (arms, K, q)."""

    means: LinkedMeans
    centre: Floats
    root: Floats  # symmetric; its square is their covariance, once they are flattened
    remainders: Floats | None  # as `NormalPosterior` has them

    def draw(self, stream: np.random.Generator) -> Floats:
        """Return one draw of the coefficients."""
        errors = self.root @ stream.standard_normal(len(self.root))
        return self.centre + errors.reshape(self.centre.shape)

    def means_at(self, design: Floats, coefficients: Floats) -> Floats:
        """Return the patients' means (n, arms, K) in one draw."""
        means = self.means(design, coefficients)
        return means if self.remainders is None else means + self.remainders


class NormalPosterior(NamedTuple):
    """Some patients' means are links(design, coefficients), plus any remainders."""

    links: LinkedMeans
    design: Floats  # (n, q)
    coefficients: Floats  # (arms, K, q)
    errors: Errors  # of the coefficients, in the order (K, arms, q)
    remainders: Floats | None = None  # (n, arms, K), if the model is only near that form

    @property
    def means(self) -> Floats:
        means = self.links(self.design, self.coefficients)
        return means if self.remainders is None else means + self.remainders

    def along(self, axes: Axes) -> EffectError:
        """Return the effects along the axes, and their covariance by the delta method."""
        n_arms, n_outcomes, q = self.coefficients.shape
        n_axes = len(axes.lines)
        means = self.means
        effects = np.zeros((n_outcomes, n_axes))
        jacobians = np.zeros((n_outcomes, n_arms, q, n_axes))
        for rows in axes.blocks():
            loadings = axes.loadings(rows)
            effects += np.tensordot(means[rows], loadings, ((0, 1), (0, 1)))
            columns = self.design[rows].T
            for k, link in enumerate(self.links.links):
                _, slopes = inverse_link(link, self.coefficients[:, k] @ columns)
                slopes *= self.links.units[k]
                jacobians[k] += (columns * slopes[:, None]) @ loadings.swapaxes(0, 1)
        errors = self.errors.mapped(block_diagonal(jacobians.reshape(n_outcomes, -1, n_axes)))
        return EffectError.of(effects, errors, unbiased=False)

    @classmethod
    def joined(
        cls, cohort: Cohort, parts: Sequence[NormalPosterior], design: Floats, order: Ints
    ) -> NormalPosterior:
        """Return several as one, on a design that spans theirs, with the outcomes in this order."""
        if len(parts) == 1:
            return parts[0]
        weighted = design.T * cohort.shares
        root = inverse_root(weighted @ design)
        maps = [(root @ (weighted @ part.design)).T @ root for part in parts]
        by_outcome = [own for own, part in zip(maps, parts, strict=True) for _ in part.links.links]
        jacobian = block_diagonal([block_diagonal([own] * cohort.n_arms) for own in by_outcome])
        jacobian = jacobian.reshape(len(jacobian), len(order), -1)[:, order]
        errors = Errors.joined(cohort, [part.errors for part in parts])
        by_part = [part.coefficients @ own for own, part in zip(maps, parts, strict=True)]
        coefficients = np.concatenate(by_part, axis=1).take(order, axis=1)
        links = LinkedMeans.joined([part.links for part in parts], order)
        means = np.concatenate([part.means for part in parts], axis=2).take(order, axis=2)
        errors = errors.mapped(jacobian.reshape(len(jacobian), -1))
        return cls(links, design, coefficients, errors, means - links(design, coefficients))

    def draws(self) -> NormalDraws:
        n_arms, n_outcomes, q = self.coefficients.shape
        places = np.arange(self.coefficients.size).reshape(n_outcomes, n_arms, q).swapaxes(0, 1)
        covariance = self.errors.covariance[np.ix_(places.ravel(), places.ravel())]
        root = symmetric_root(covariance)
        root[np.diag(covariance) == 0] = 0  # rounding must not move an outcome that the arm fixes
        return NormalDraws(self.links, self.coefficients, root, self.remainders)
