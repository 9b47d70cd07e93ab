"""An outcome model's effects and their error, along the axes that a choice model asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.covariance import linear_error, score_covariance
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
    effects: Floats  # (K, L)
    covariance: Floats  # (K, L, K, L)
    # (K,): whether an effect is the truth plus its error. Otherwise it is a posterior mean, and the
    # truth is the effect plus its error.
    unbiased: Bools
    influence: Callable[[Ints], Floats]  # (rows, K * L): those patients' parts of the error

    def select(self, outcomes: list[int]) -> EffectError:
        places = np.arange(self.effects.size).reshape(self.effects.shape)[outcomes].ravel()
        return EffectError(
            self.effects[outcomes],
            self.covariance[outcomes][:, :, outcomes],
            self.unbiased[outcomes],
            lambda rows: self.influence(rows)[:, places],
        )


def influence_of(
    cohort: Cohort, design: Floats, residuals: Floats, levers: Floats
) -> Callable[[Ints], Floats]:
    """For a regression, whose `levers` (K, arms, q, L) take each arm's scores to the axes."""

    def influence(rows: Ints) -> Floats:
        parts = np.empty((len(levers), len(rows), levers.shape[3]))
        for arm in range(cohort.n_arms):
            own = cohort.arms[rows] == arm
            parts[:, own] = design[rows[own]] @ levers[:, arm] * residuals[rows[own]].T[..., None]
        return parts.swapaxes(0, 1).reshape(len(rows), -1)

    return influence


def regression_error(cohort: Cohort, scales: Floats, axes: Axes) -> EffectError:
    """Of least squares on the axes' own design."""
    error, lines, size = linear_error(cohort, axes.design, scales), axes.lines, len(scales)
    width, q = lines.shape[1], axes.design.shape[1]
    blocks = error.effect_covariance.reshape(width, size, width, size).transpose(1, 3, 0, 2)
    covariance = (lines @ blocks @ lines.T).swapaxes(1, 2)
    levers = (2 * lines @ error.levers[:, q:]).swapaxes(1, 2)
    return EffectError(
        (lines @ error.effects.reshape(width, size)).T,
        covariance,
        np.ones(size, dtype=bool),
        influence_of(cohort, axes.design, error.residuals, np.array([levers] * size)),
    )


def join_errors(cohort: Cohort, errors: Sequence[EffectError], order: Ints) -> EffectError:
    """Of several models' outcomes, put in this order. One patient's outcomes are correlated."""
    if len(errors) == 1:
        return errors[0]

    def influence(rows: Ints) -> Floats:
        return np.hstack([error.influence(rows) for error in errors])

    effects, first = np.vstack([error.effects for error in errors]), 0
    covariance = score_covariance(cohort, influence, effects.size).reshape(2 * effects.shape)
    for error in errors:
        own = slice(first, first + len(error.effects))
        covariance[own, :, own], first = error.covariance, own.stop
    unbiased = np.concatenate([error.unbiased for error in errors])
    return EffectError(effects, covariance, unbiased, influence).select(order.tolist())
