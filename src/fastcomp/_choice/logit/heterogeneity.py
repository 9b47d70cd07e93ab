"""Rao's score test of constant weights, made robust to groups and sample weights.

The null model is the plain logit of the arm on the covariates. If the contrasts R are linear in
those, it holds every logit model with constant weights, whatever the error in the estimates of R.
So that error costs the test power, but not its level.

Contrasts that curve join the null model as estimated, and error in them would pass for weights that
vary. So each patient's score is multiplied by 1 - alpha @ r, for their outcomes' residuals r and
alpha = kappa * mean weights. The second term's mean is the bias that the error gives the first, so
the score is Neyman-orthogonal (Chernozhukov and others, The Econometrics Journal 21, 2018). Where
outcomes are noisy that costs much power, for they cannot then show how the effects curve. It is
exact only at the true alpha. Noisy contrasts pull kappa towards zero, and leave some of the bias.

To first order, weights that vary along x_j add the terms x_j (R_k - R_K), for each k < K. Let U be
the score and I the information at the null model's fit, with 1 for the added terms and 0 for the
rest. The statistic is Rao's (Proceedings of the Cambridge Philosophical Society 44, 1948):

    efficient score   e = U_1 - I_10 @ inverse(I_00) @ U_0
    its information   J = I_11 - I_10 @ inverse(I_00) @ I_01
    statistic         T = e @ inverse(J) @ e

Groups, sample weights or a wrong variance give e some other covariance, M, which the meat of the
sandwich estimates. T is then distributed as sum_j lambda_j z_j ** 2, for standard normal z_j, where
the generalised design effects lambda_j are the eigenvalues of inverse(J) @ M (Rao and Scott, Annals
of Statistics 12, 1984). T is referred to that sum. The other robust form, e @ inverse(M) @ e (Boos,
The American Statistician 46, 1992), would need more groups than added terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis, NullDraws
from fastcomp._choice.logit.reduced_form import choice_residuals
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.missed_curves import (
    as_flexible_models,
    found_only_lines,
    may_miss_curves,
)
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._nuisance.plain import fit_plain, plain_probabilities
from fastcomp._runtime.arrays import Floats, Ints, chi_squares_pvalue, inverse_root, row_blocks
from fastcomp._runtime.evidence import STRONG
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.seeds import streams

_NUMBERS_AT_ONCE = 500_000  # only bounds the memory in use
# A direction whose efficient information is below this share of an added term's mean information
# lies in the null model, but for rounding, and is not tested.
_LEAST_INFORMATION = 1e-7
_DESCRIPTION = "Nothing was refitted, despite the method's name: LogitRule uses Rao's score test."


class _ScoreTest(NamedTuple):
    """T, and the lambdas of its distribution under constant weights."""

    statistic: float
    design_effects: Floats


@dataclass(frozen=True)
class _Regressors:
    """The regressors of the logit with the added terms. They are built a few rows at a time."""

    contrasts: Floats  # (n, arms - 1, K)
    covariates: Floats  # (n, d - 1): along which the weights may vary
    curves: Floats  # (n, arms - 1, K) if the contrasts curve, and otherwise (n, arms - 1, 0)
    design: Floats  # (n, q)

    @property
    def n_added(self) -> int:
        return (self.contrasts.shape[2] - 1) * self.covariates.shape[1]

    @property
    def n_coefficients(self) -> int:
        _, n_later_arms, n_curves = self.curves.shape
        return self.n_added + n_curves + n_later_arms * self.design.shape[1]

    def at(self, rows: Ints) -> Floats:
        """Return these patients' regressors (rows, arms - 1, coefficients), the added first."""
        n_later_arms = self.contrasts.shape[1]
        shape = (len(rows), n_later_arms, -1)
        against_last = self.contrasts[rows, :, :-1] - self.contrasts[rows, :, -1:]
        added = against_last[..., None] * self.covariates[rows, None, None]
        by_arm = np.eye(n_later_arms)[..., None] * self.design[rows, None, None]
        parts = [added.reshape(shape), self.curves[rows], by_arm.reshape(shape)]
        return np.concatenate(parts, axis=2)


def _score_and_information(
    cohort: Cohort, regressors: _Regressors, probabilities: Floats, residuals: Floats
) -> tuple[Floats, Floats]:
    """Return U and I. I sums the covariance of each patient's regressors over the arms."""
    n = len(residuals)
    width = regressors.n_coefficients
    score = np.zeros(width)
    information = np.zeros((width, width))
    for block in row_blocks(n, 1 + _NUMBERS_AT_ONCE // ((cohort.n_arms - 1) * width)):
        rows = np.arange(*block.indices(n))
        by_arm = regressors.at(rows)
        flat = by_arm.reshape(-1, width)
        score += residuals[rows].ravel() @ flat

        sample_weights = cohort.sample_weights[rows]
        of_later_arms = probabilities[rows, 1:]
        means = np.einsum("ia,iam->im", of_later_arms, by_arm)
        second_moments = (flat.T * (of_later_arms * sample_weights[:, None]).ravel()) @ flat
        information += second_moments - (means.T * sample_weights) @ means
    return score, information


def _standardising_map(information: Floats, n_added: int) -> Floats:
    """Return the matrix that takes U to the efficient score, on axes where J is the identity."""
    added = slice(n_added)
    null = slice(n_added, None)
    null_root = inverse_root(information[null, null])
    adjustment = -information[added, null] @ null_root.T @ null_root
    to_efficient = np.hstack([np.eye(n_added), adjustment])
    eigenvalues, eigenvectors = np.linalg.eigh(to_efficient @ information @ to_efficient.T)
    testable = eigenvalues > _LEAST_INFORMATION * np.trace(information[added, added]) / n_added
    if not testable.any():
        raise ValueError(
            "Weights that vary along the utility covariates would look just like a habit here, so "
            "they cannot be tested. Add a covariate that changes the effects."
        )
    return (eigenvectors[:, testable] / np.sqrt(eigenvalues[testable])).T @ to_efficient


def _orthogonalising_factors(analysis: Analysis) -> Floats:
    """Return 1 - alpha @ r (n,), with a mean square of one so that T keeps its usual scale."""
    cohort = analysis.cohort
    stream = streams(analysis.settings.random_state, "residuals", 1)[0]
    residuals = analysis.predictions.policy.outcomes.residuals(analysis.outcome_data, stream)
    alpha = analysis.choice.kappa * cohort.mean(analysis.predictions.weights)
    factors = 1 - residuals @ alpha
    return factors / np.sqrt(cohort.mean(factors**2))


@memoised
def _score_test(analysis: Analysis, straight: bool) -> _ScoreTest:
    """Return the statistic and its design effects, or raise an error if nothing can be tested.

    `straight` says whether to take the true contrasts for linear in the covariates.
    """
    cohort = analysis.cohort
    predictions = analysis.predictions
    design = analysis.design
    contrasts = predictions.contrasts
    covariates = predictions.designs[predictions.policy.utility_basis][:, 1:]
    curves = contrasts[..., :0] if straight else contrasts
    regressors = _Regressors(contrasts, covariates, curves, design)

    null_fit = fit_plain(cohort, design, analysis.settings, curves)
    probabilities = plain_probabilities(design, null_fit.coefficients, cohort.choice_sets, curves)
    residuals = choice_residuals(cohort, probabilities)
    if curves.size:
        residuals *= _orthogonalising_factors(analysis)[:, None]
    numbers = 6 * regressors.n_coefficients**2  # the information, and matrices made from it
    check_fits(numbers, "The test", "Use fewer utility covariates.")
    score, information = _score_and_information(cohort, regressors, probabilities, residuals)
    standardise = _standardising_map(information, regressors.n_added)

    def standardised_scores(rows: Ints) -> Floats:
        return np.einsum("ia,iam->im", residuals[rows], regressors.at(rows)) @ standardise.T

    meat = score_covariance(cohort, standardised_scores, len(standardise))
    return _ScoreTest(
        statistic=float(np.sum((standardise @ score) ** 2)),
        design_effects=np.asarray(np.linalg.eigvalsh(meat), np.float64),
    )


def null_draws(analysis: Analysis, resampling: Resampling) -> NullDraws:
    """Return the statistic, and draws of the weighted sum of chi-squares. Nothing is refitted."""
    straight = bool(analysis.predictions.policy.outcomes.lines())
    statistic, design_effects = _score_test(analysis, straight)
    check_fits(resampling.n_draws * len(design_effects), "n_draws", "Use fewer draws.")
    stream = streams(resampling.seed, "test", 1)[0]
    chi_squares = stream.standard_normal((resampling.n_draws, len(design_effects))) ** 2
    return NullDraws(statistic, chi_squares @ design_effects, description=_DESCRIPTION)


@memoised
def surely_varying(analysis: Analysis) -> bool:
    """Return whether there is strong evidence that the weights differ between patients.

    Checks of constant weights then say nothing, and their cautions are set aside. The evidence must
    survive a search for curves, since a missed one can pass for weights that vary.
    """
    if analysis.predictions.policy.constant or analysis.choice.kappa == 0:
        return False
    outcomes = analysis.predictions.policy.outcomes
    data = analysis.outcome_data
    try:
        test = _score_test(analysis, bool(outcomes.lines()) or found_only_lines(outcomes))
        is_strong = chi_squares_pvalue(test.statistic, test.design_effects) < STRONG
        if is_strong and may_miss_curves(data):
            return surely_varying(analysis.refitted_with(as_flexible_models(data)))
    except ValueError:  # they cannot be tested, or the search is too large
        return False
    return is_strong
