"""Let the few columns that strongly change an effect escape the shrinkage that suits the rest.

One normal prior for all columns shrinks a real effect modifier as hard as the noise around it. So
the m_j interactions g_j of the user's column j get a scale mixture of normals:

    g_j | v_j ~ N(0, v_j I)          v_j ~ scaled inverse chi-square(m_j, s ** 2)

That is Student's t with m_j degrees of freedom, and so Cauchy for a number and two arms. The scale
s ** 2 is the posterior geometric mean of the one variance that `regression` gives all the columns.

The v_j are found by expectation-maximisation (EM), with g as the missing data. The log-likelihood
is taken to be the quadratic that the backend ends on, u'g - g'Hg / 2, so no round passes over the
patients. From v_j = s ** 2,

    E step:  C = (H + diag(1 / v)) ** -1,   E[g ** 2] = (C u) ** 2 + diag(C)
    M step:  v_j = (s ** 2 + the mean of E[g ** 2] over column j) / 2

For m_j = 1 this is the update of Gelman, Jakulin, Pittau and Su (Annals of Applied Statistics 2,
2008). We depart from them in estimating s, in sharing v_j within a column, in keeping the quadratic
fixed, and in stopping after five rounds. Stopping early acts as regularisation, for it keeps each
v_j nearer to s ** 2 than the mode is.

Each spread's prior variances are then multiplied by v_j / s ** 2, and its mode is found again. The
spreads keep the probabilities that they had under the normal prior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._engine.pooled_records import PooledProblem, PooledSolution
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.memo import memoised

# It has no derivation. The study "em-rounds" in benches/studies varies it.
_EM_ROUNDS = 5
# Each spread costs a matrix inverse, so one that is no more probable than this is left out.
_NEGLIGIBLE_PROBABILITY = 1e-3
_ROUNDING_IN_PRECISION = 1e-14  # relative; for outcomes without noise it can outweigh the prior


class ColumnAxes(NamedTuple):
    """The orthonormal axes that lie nearest to the user's columns, whatever their order."""

    rotation: Floats  # (q - 1, q - 1): each axis on the design's
    columns: Ints  # (q - 1,): the column that each axis belongs to, numbered from zero


@memoised
def column_axes(data: OutcomeData) -> ColumnAxes:
    """Return the axes along which the interactions get their own variances.

    The nearest orthogonal matrix to U S V' is U V'. For numeric columns that gives ZCA-cor
    whitening (Kessy, Lewin and Strimmer, The American Statistician 72, 2018).
    """
    encoder = data.cohort.schema.encoder
    sources = np.array(encoder.sources, dtype=np.int64)
    sources[encoder.flags] += len(encoder.names)  # a missing value's flag is a column of its own
    axes, owners = data.designs.full_basis.column_axes(sources.tolist())
    left, _, right = np.linalg.svd(axes)
    _, columns = np.unique(owners, return_inverse=True)
    return ColumnAxes(left @ right, columns)


def _covariance_root(expansion: Floats, precision: Floats) -> Floats:
    """Return R, with R @ R.T the covariance of `expansion` times unknowns of this precision."""
    raised = precision + _ROUNDING_IN_PRECISION * np.diag(np.diag(precision))
    return expansion @ np.linalg.inv(np.linalg.cholesky(raised)).T


class Quadratic(NamedTuple):
    """The quadratic log-likelihood of the G interactions, with the main effects integrated out."""

    expansion: Floats  # (arms * q, G): how each arm's coefficients follow the interactions
    main_root: Floats  # (arms * q, main): a root of their covariance, were the interactions known
    information: Floats  # (G, G): H

    @classmethod
    def of(cls, problem: PooledProblem, solution: PooledSolution, rotation: Floats) -> Quadratic:
        """Return it for interactions along the rotated axes. H is a Schur complement."""
        n_arms, q, _ = solution.information.shape
        n_contrasts = problem.coding.shape[1]
        main, unrotated = np.hsplit(problem.expansion, [len(problem.ridge)])
        by_contrast = unrotated.reshape(n_arms * q * n_contrasts, len(rotation))
        interactions = (by_contrast @ rotation).reshape(unrotated.shape)

        main_information = main.T @ solution.times_information(main)
        main_precision = main_information + np.diag(problem.ridge)
        main_root = _covariance_root(main, main_precision)
        informed = solution.times_information(interactions)
        expansion = interactions - main_root @ (main_root.T @ informed)
        return cls(expansion, main_root, information=informed.T @ expansion)

    def precision(self, variances: Floats) -> Floats:
        """Return the interactions' posterior precision (G, G), under these prior variances."""
        return self.information + np.diag(1 / variances)

    def covariance(self, variances: Floats) -> Floats:
        """Return the interactions' posterior covariance (G, G), under these prior variances."""
        return np.asarray(np.linalg.inv(self.precision(variances)), np.float64)


class Posterior(NamedTuple):
    """A mixture of normals, with one for each of the S spreads that are not negligible."""

    quadratic: Quadratic
    variances: Floats  # (S, G): of the interactions' prior
    probabilities: Floats  # (S,)
    modes: Floats  # (S, arms, q): of each arm's coefficients

    @property
    def coefficients(self) -> Floats:
        """The posterior mean (arms, q) of each arm's coefficients."""
        return np.tensordot(self.probabilities, self.modes, 1)

    @property
    def within_covariance(self) -> Floats:
        """Their covariance (arms * q, arms * q) given the spread, averaged over the spreads."""
        quadratic = self.quadratic
        of_interactions = np.zeros_like(quadratic.information)
        for probability, variances in zip(self.probabilities, self.variances, strict=True):
            of_interactions += probability * quadratic.covariance(variances)
        expansion = quadratic.expansion
        main_covariance = quadratic.main_root @ quadratic.main_root.T
        return main_covariance + expansion @ of_interactions @ expansion.T

    @property
    def typical_root(self) -> Floats:
        """A root (arms * q, unknowns) of that covariance, at the spreads' geometric mean."""
        quadratic = self.quadratic
        variances = np.exp(self.probabilities @ np.log(self.variances))
        of_interactions = _covariance_root(quadratic.expansion, quadratic.precision(variances))
        return np.hstack([quadratic.main_root, of_interactions])

    @property
    def between_covariance(self) -> Floats:
        """The covariance (arms * q, arms * q) of their modes over the spreads."""
        deviations = (self.modes - self.coefficients).reshape(len(self.modes), -1)
        return (deviations.T * self.probabilities) @ deviations


def shared_posterior(
    problem: PooledProblem, solution: PooledSolution, axes: ColumnAxes
) -> Posterior:
    """Return the backend's own posterior, in which all columns have one prior variance."""
    quadratic = Quadratic.of(problem, solution, axes.rotation)
    kept = solution.probabilities > _NEGLIGIBLE_PROBABILITY
    variances = np.outer(problem.spreads[kept] ** 2, np.ones(len(quadratic.information)))
    probabilities = solution.probabilities[kept] / solution.probabilities[kept].sum()
    return Posterior(quadratic, variances, probabilities, solution.candidates[kept])


def _em_variances(
    quadratic: Quadratic, score: Floats, shared_variance: Floats, columns: Ints
) -> Floats:
    """Return each interaction's v_j (G,), from u, s ** 2 and the column that each belongs to."""
    variances = shared_variance
    for _ in range(_EM_ROUNDS):
        covariance = quadratic.covariance(variances)
        expected_squares = (covariance @ score) ** 2 + np.diag(covariance)
        column_means = np.bincount(columns, expected_squares) / np.bincount(columns)
        variances = (shared_variance + column_means[columns]) / 2
    return variances


def free_modifiers(shared: Posterior, coding: Floats, axes: ColumnAxes) -> Posterior:
    """Return the posterior in which each column has a prior variance of its own."""
    quadratic = shared.quadratic
    if not quadratic.information.size:
        return shared

    # Every mode solves (H + diag(1 / v)) g = u, so the first one gives u.
    first_mode = shared.modes[0]
    first_slopes = first_mode[:, 1 : 1 + len(axes.rotation)]
    first_interactions = (coding.T @ first_slopes @ axes.rotation).ravel()
    score = quadratic.information @ first_interactions + first_interactions / shared.variances[0]

    columns = np.tile(axes.columns, coding.shape[1])
    shared_variance = np.exp(shared.probabilities @ np.log(shared.variances))
    own_variances = _em_variances(quadratic, score, shared_variance, columns)
    variances = shared.variances * own_variances / shared_variance

    interactions = np.array([np.linalg.solve(quadratic.precision(row), score) for row in variances])
    shifts = (interactions - first_interactions) @ quadratic.expansion.T
    modes = first_mode + shifts.reshape(-1, *first_mode.shape)
    return shared._replace(variances=variances, modes=modes)
