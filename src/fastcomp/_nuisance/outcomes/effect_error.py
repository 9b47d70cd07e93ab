"""An outcome model's effects and their error, along the axes that a choice model asks for.

Each axis is a linear summary of the patients' fitted contrasts. Its covariance comes from that of
the model's coefficients by the delta method, which is exact for least squares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.covariance import linear_error
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._runtime.arrays import Bools, Floats, Ints


class Instruments(NamedTuple):
    """What describes a model's effects, besides the covariates."""

    columns: Floats  # (n, c): further covariates, with coefficients for each arm
    terms: Floats  # (n, arms - 1, t): contrasts, each with one coefficient for all the arms


class Axes(NamedTuple):
    """L linear summaries of the contrasts over the patients."""

    design: Floats  # (n, Q): the covariates and the instruments' columns, orthonormal
    lines: Floats  # (L, (arms - 1) * Q): from the coefficients of contrasts that are linear in it
    loadings: Callable[[slice], Floats]  # (rows, arms, L): from those patients' means


class EffectError(NamedTuple):
    """Each outcome's effects along L axes, with their covariance."""

    effects: Floats  # (K, L)
    covariance: Floats  # (K, L, K, L)
    # (K,): whether an effect is the truth plus its error. Otherwise it is a posterior mean, and the
    # truth is the effect plus its error.
    unbiased: Bools
    influence: Callable[[Ints], Floats]  # (rows, K * L): those patients' parts of the error

    def select(self, outcomes: list[int]) -> EffectError:
        """Return the same for these outcomes alone, in this order."""
        places = np.arange(self.effects.size).reshape(self.effects.shape)[outcomes].ravel()
        return EffectError(
            effects=self.effects[outcomes],
            covariance=self.covariance[outcomes][:, :, outcomes],
            unbiased=self.unbiased[outcomes],
            influence=lambda rows: self.influence(rows)[:, places],
        )


def influence_of(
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
        influence=influence_of(cohort, axes.design, error.residuals, breads),
    )


def join_errors(cohort: Cohort, errors: Sequence[EffectError], order: Ints) -> EffectError:
    """Return several models' errors as one, with their outcomes put in this order.

    Each model keeps its own covariance. One patient's outcomes are correlated, so that between two
    models is the covariance of their influence functions.
    """
    if len(errors) == 1:
        return errors[0]

    def influence(rows: Ints) -> Floats:
        return np.hstack([error.influence(rows) for error in errors])

    effects = np.vstack([error.effects for error in errors])
    covariance = score_covariance(cohort, influence, effects.size).reshape(2 * effects.shape)
    first = 0
    for error in errors:
        own = slice(first, first + len(error.effects))
        covariance[own, :, own] = error.covariance
        first = own.stop
    unbiased = np.concatenate([error.unbiased for error in errors])
    return EffectError(effects, covariance, unbiased, influence).select(order.tolist())
