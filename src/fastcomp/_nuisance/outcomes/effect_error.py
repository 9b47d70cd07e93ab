"""An outcome model's effects and their error, along the axes that a choice model asks for.

Each axis is a linear summary of the patients' fitted contrasts. Its covariance comes from that of
the model's coefficients by the delta method, which is exact for least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.covariance import linear_error
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._runtime.arrays import Bools, Floats, Ints, row_blocks

_NUMBERS_IN_A_BLOCK = 300_000  # only saves memory


class Instruments(NamedTuple):
    """What describes a model's effects, besides the covariates."""

    columns: Floats  # (n, c): further covariates, with coefficients for each arm
    terms: Floats  # (n, arms - 1, t): contrasts, each with one coefficient for all the arms


class Axes(NamedTuple):
    """L linear summaries of the contrasts over the patients."""

    design: Floats  # (n, Q): the covariates and the instruments' columns, orthonormal
    lines: Floats  # (L, (arms - 1) * Q): from the coefficients of contrasts that are linear in it
    loadings: Callable[[Ints], Floats]  # (rows, arms, L): from those patients' means
    propensities: Floats  # (n,): of the arm received, which is a factor of its loading

    def blocks(self) -> Iterator[Ints]:
        """Yield the patients, as many at a time as their loadings have room for."""
        patients = np.arange(len(self.design))
        size = 1 + _NUMBERS_IN_A_BLOCK // (self.lines.shape[1] + sum(self.lines.shape))
        return (patients[rows] for rows in row_blocks(len(patients), size))


class Errors(NamedTuple):
    """The error in m estimates."""

    covariance: Floats  # (m, m)
    influence: Callable[[Ints], Floats]  # (rows, m): those patients' parts of its sampling error

    @classmethod
    def of(cls, cohort: Cohort, influence: Callable[[Ints], Floats], size: int) -> Errors:
        return cls(score_covariance(cohort, influence, size), influence)

    @classmethod
    def joined(cls, cohort: Cohort, parts: Sequence[Errors]) -> Errors:
        """Return several models' errors as one. Each keeps its own covariance.

        One patient's outcomes are correlated, so that between two models is the covariance of their
        influence functions.
        """
        ends = np.cumsum([len(part.covariance) for part in parts])
        whole = cls.of(cohort, lambda rows: np.hstack([x.influence(rows) for x in parts]), ends[-1])
        for part, end in zip(parts, ends, strict=True):
            own = slice(end - len(part.covariance), end)
            whole.covariance[own, own] = part.covariance
        return whole

    def mapped(self, jacobian: Floats) -> Errors:
        """Return the errors of a function of the estimates, whose Jacobian (m, m') is given."""
        covariance = jacobian.T @ self.covariance @ jacobian
        return Errors(covariance, lambda rows: self.influence(rows) @ jacobian)


class EffectError(NamedTuple):
    """Each outcome's effects along L axes, with their covariance."""

    effects: Floats  # (K, L)
    covariance: Floats  # (K, L, K, L)
    # (K,): whether an effect is the truth plus its error. Otherwise it is a posterior mean, and the
    # truth is the effect plus its error.
    unbiased: Bools
    influence: Callable[[Ints], Floats]  # (rows, K * L): those patients' parts of the error

    @classmethod
    def of(cls, effects: Floats, errors: Errors, unbiased: Bools | bool) -> EffectError:
        covariance = errors.covariance.reshape(2 * effects.shape)
        return cls(effects, covariance, np.full(len(effects), unbiased), errors.influence)

    def select(self, outcomes: list[int]) -> EffectError:
        """Return the same for these outcomes alone, in this order."""
        places = np.arange(self.effects.size).reshape(self.effects.shape)[outcomes].ravel()
        return EffectError(
            effects=self.effects[outcomes],
            covariance=self.covariance[outcomes][:, :, outcomes],
            unbiased=self.unbiased[outcomes],
            influence=lambda rows: self.influence(rows)[:, places],
        )


def _influence_of(
    cohort: Cohort, design: Floats, residuals: Floats, breads: Floats
) -> Callable[[Ints], Floats]:
    """Return a regression's influence function: each patient's score times the bread.

    `breads` (K, arms, q, L) take each arm's scores to the axes. The residuals (n, K) are weighted.
    """
    n_outcomes, n_arms, _, n_axes = breads.shape

    def influence(rows: Ints) -> Floats:
        parts = np.empty((n_outcomes, len(rows), n_axes))
        for arm in range(n_arms):
            in_arm = cohort.arms[rows] == arm
            members = rows[in_arm]
            parts[:, in_arm] = (design[members] @ breads[:, arm]) * residuals[members].T[..., None]
        return parts.swapaxes(0, 1).reshape(len(rows), -1)

    return influence


def regression_error(cohort: Cohort, scales: Floats, axes: Axes) -> EffectError:
    """Return the effects and error of least squares on the axes' own design."""
    error = linear_error(cohort, axes.design, scales)
    lines = axes.lines
    n_outcomes = len(scales)
    n_terms = lines.shape[1]
    q = axes.design.shape[1]
    covariance = error.effect_covariance.reshape(n_terms, n_outcomes, n_terms, n_outcomes)
    by_outcome_pair = covariance.transpose(1, 3, 0, 2)
    # As in `LinearError.effects`, a contrast is twice a later arm's coefficients.
    bread = (2 * lines @ error.bread[:, q:]).swapaxes(1, 2)
    breads = np.array([bread] * n_outcomes)
    return EffectError(
        effects=(lines @ error.effects.reshape(n_terms, n_outcomes)).T,
        covariance=(lines @ by_outcome_pair @ lines.T).swapaxes(1, 2),
        unbiased=np.ones(n_outcomes, dtype=bool),
        influence=_influence_of(cohort, axes.design, error.residuals, breads),
    )


def join_errors(cohort: Cohort, errors: Sequence[EffectError], order: Ints) -> EffectError:
    """Return several models' errors as one, with their outcomes put in this order."""
    if len(errors) == 1:
        return errors[0]
    flat = [Errors(x.covariance.reshape(2 * [x.effects.size]), x.influence) for x in errors]
    effects = np.vstack([error.effects for error in errors])
    unbiased = np.concatenate([error.unbiased for error in errors])
    return EffectError.of(effects, Errors.joined(cohort, flat), unbiased).select(order.tolist())
