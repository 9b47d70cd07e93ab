"""Two sets of slopes on the covariates outside the habit, and their errors.

delta are the slopes of a plain logit of the arm, and Gamma those of the outcomes' contrasts. With
linear outcomes the logit model says that delta = Gamma @ alpha, where alpha is kappa times the
weights. Intervals and tests rest on that equation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.logit.estimation import habit_design
from fastcomp._choice.plain import fit_plain, plain_probabilities
from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.basis import orthonormalise
from fastcomp._outcomes.covariance import linear_error, score_covariance
from fastcomp._runtime.arrays import Floats, Ints, inverse_root

_LEAST_DISPERSION = 0.5
_PATIENTS_FOR_A_SQUARE = 20  # in the smallest arm


@dataclass(frozen=True)
class ReducedForm:
    """On axes along which the plain logit's information is one."""

    slopes: Floats  # (1 + K, L): delta, then minus each outcome's Gamma
    covariance: Floats  # (1 + K, L, 1 + K, L)
    units: int  # independent groups or rows

    def distance(self, v: Floats) -> tuple[float, Floats]:
        """How far v[0] delta is from Gamma @ v[1:], in squared standard errors; and its
        gradient."""
        gap, half = v @ self.slopes, np.tensordot(v, self.covariance, 1)
        variance = np.tensordot(v, half, (0, 1))
        pull = np.linalg.solve(variance + 1e-12 * (v @ v) * np.eye(len(gap)), gap)
        return float(gap @ pull), 2 * (self.slopes @ pull - np.tensordot(pull, half, 1) @ pull)


def choice_residuals(cohort: Cohort, chances: Floats) -> Floats:
    """(n, arms - 1), times the sample weights."""
    received = cohort.arms[:, None] == np.arange(1, cohort.n_arms)
    return (received - chances[:, 1:]) * cohort.mass[:, None]


def design_scores(design: Floats, residuals: Floats, rows: Ints) -> Floats:
    return (residuals[rows, :, None] * design[rows, None]).reshape(len(rows), -1)


def _instruments(analysis: Analysis) -> Floats:
    """The covariates; and with outcome models that may curve, their squares."""
    cohort, design = analysis.cohort, analysis.design
    roomy = np.bincount(cohort.arms).min() > _PATIENTS_FOR_A_SQUARE * design.shape[1]
    if analysis.predictions.policy.outcomes.lines() or not roomy:
        return design
    wide = np.hstack([cohort.X, (cohort.X - cohort.mean(cohort.X)) ** 2])
    return orthonormalise(wide, list(range(wide.shape[1])), cohort.weights)[1]


def reduced_form(analysis: Analysis) -> ReducedForm:
    cohort, predictions, design = analysis.cohort, analysis.predictions, _instruments(analysis)
    plain = (
        analysis.plain
        if design is analysis.design
        else fit_plain(cohort, design, analysis.settings)
    )
    habit = habit_design(predictions.designs, analysis.choice.habit_basis)
    axes, sizes, _ = np.linalg.svd(design.T @ (habit * cohort.mass[:, None]) / cohort.mass.sum())
    outside = np.kron(np.eye(cohort.n_arms - 1), axes[:, np.count_nonzero(sizes > 1e-8) :].T)
    root = inverse_root(plain.information)
    whiten = inverse_root((outside @ root.T) @ (outside @ root.T).T) @ outside
    residuals = choice_residuals(cohort, plain_probabilities(design, plain.coefficients))
    meat = score_covariance(
        cohort, partial(design_scores, design, residuals), len(plain.coefficients)
    )
    # Where a level has one arm only, residuals vanish and the sandwich alone would claim certainty.
    dispersion, directions = np.linalg.eigh(root @ meat @ root.T)
    least = _LEAST_DISPERSION * cohort.mean(cohort.mass)
    lever = whiten @ root.T @ directions * np.sqrt(np.maximum(dispersion, least))
    error = linear_error(cohort, design, predictions.policy.scales)
    size, count, width = len(predictions.policy.scales), *whiten.shape
    covariance = np.zeros((1 + size, count, 1 + size, count))
    covariance[0, :, 0] = lever @ lever.T
    effects = error.effect_covariance.reshape(width, size, width, size).transpose(1, 3, 0, 2)
    covariance[1:, :, 1:] = (whiten @ effects @ whiten.T).swapaxes(1, 2)
    slopes = np.vstack(
        [whiten @ plain.coefficients, -(whiten @ error.effects.reshape(width, size)).T]
    )
    return ReducedForm(slopes, covariance, cohort.n_units)


def other_grounds_pvalue(form: ReducedForm) -> float | None:
    """Test that some alpha gives delta. None if any delta would do, or groups are too few."""
    from scipy.optimize import minimize
    from scipy.special import fdtrc

    (size, count), sizes = form.slopes.shape, np.linalg.norm(form.slopes, axis=1) + 1e-12
    spare = count - (size - 1)
    if spare < 1 or form.units <= 2 * spare:
        return None

    def scaled(v: Floats) -> tuple[float, Floats]:
        distance, gradient = form.distance(v / sizes)
        return distance, gradient / sizes

    # The two directions in which the slopes are most nearly dependent.
    starts = np.linalg.svd(form.slopes / sizes[:, None])[0].T[-2:]
    least = min(minimize(scaled, v, jac=True, method="BFGS", tol=1e-4).fun for v in starts)
    # Hotelling's correction, for a covariance that is itself estimated from the groups.
    ratio = max(least, 0) * (form.units - spare) / (spare * (form.units - 1))
    return float(fdtrc(spare, form.units - spare, ratio))
