"""The error in the pooled model's coefficients.

Let B be their posterior covariance given the spread, averaged over the spreads, and I the
information in the data. Their covariance is the sum of four parts:

    B meat B         sampling error, by the formula in `sandwich`, with B as the bread
    B - B I B        what the prior leaves open, which stands for the bias from shrinking
    var(modes)       doubt about the spread
    D var(known) D'  the error in any known effects, where D is the derivative in them

If the model's variance is right, the meat estimates I, and the first two parts add up to B. The
first three are then the law of total variance over the spread, as in Kass and Steffey (JASA 84,
1989). We depart from them in the sandwich, and in summing over a grid of spreads. The columns' own
variances from `modifiers` are taken as known. So are the terms of any curves, although a search
chose them. Two outcomes share only sampling error.

The residuals of an arm without events say nothing of its variance, so its meat is the model's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis, Terms
from fastcomp._nuisance.outcomes.effect_error import Errors
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.cox import drift_scores
from fastcomp._nuisance.outcomes.pooled.no_events import arms_at_limit
from fastcomp._nuisance.outcomes.pooled.regression import (
    PooledFit,
    Regression,
    fixed_by_arm,
    regress,
)
from fastcomp._nuisance.outcomes.pooled.response import Response
from fastcomp._nuisance.outcomes.sandwich import (
    leverage_terms,
    leverages,
    sandwich_meat,
    scores_in_all_arms,
)
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import TINY


@dataclass(frozen=True)
class PooledError:
    """The models as fitted to some patients. Matrices are over each arm's coefficients."""

    fits: tuple[PooledFit, ...]
    design: Floats  # (n, q)
    covariance: Floats  # (K, K, arms * q, arms * q)
    breads: Floats  # (K, arms * q, arms * q): from the scores to the coefficients
    scores: Callable[[Ints], Floats]  # (rows, arms * q * K): those patients'
    log_exposures: Floats  # (n, K): of the baseline hazard while at risk, and otherwise zero
    # With one prior variance for all columns, and given the spread, the coefficients are linear in
    # the scores. The test of whether an effect varies needs that.
    shared_coefficients: Floats  # (K, arms * q)
    shared_sampling_covariance: Floats  # (K, arms * q, arms * q)

    @property
    def errors(self) -> Errors:
        """Those of all the coefficients, in the order (K, arms, q)."""
        n_outcomes, width, _ = self.breads.shape

        def influence(rows: Ints) -> Floats:
            scores = self.scores(rows).reshape(len(rows), width, n_outcomes).transpose(2, 0, 1)
            return np.hstack(list(np.ascontiguousarray(scores) @ self.breads))

        return Errors(self.covariance.swapaxes(1, 2).reshape(n_outcomes * width, -1), influence)


def _scores(
    cohort: Cohort,
    design: Floats,
    residuals: Floats,
    drifts: dict[int, Callable[[Ints], Floats]],
    rows: Ints,
) -> Floats:
    """Return these patients' scores, with the further part of any outcome whose model is Cox's."""
    scores = scores_in_all_arms(cohort, design, residuals, rows)
    for k, drift in drifts.items():
        scores[:, k :: residuals.shape[1]] += drift(rows)
    return scores


def _non_sampling_covariance(regression: Regression, bread: Floats) -> Floats:
    """Return the sum (arms * q, arms * q) of the last three parts."""
    known = regression.known
    q = regression.problem.design.shape[1]
    # This is how the coefficients follow their prior's centre, which the offsets move.
    shrinkage = np.eye(len(bread)) - regression.solution.times_information(bread).T
    from_prior = shrinkage @ bread
    of_intercepts = shrinkage[:, ::q]
    known_shifts = (of_intercepts @ known.placement) * known.standard_errors
    return from_prior + regression.posterior.between_covariance + known_shifts @ known_shifts.T


def _residuals_and_leverage(
    cohort: Cohort, regression: Regression, bread: Floats, eventless: Bools
) -> tuple[Floats, Floats]:
    """Return the sandwich's weighted residuals (n,), and its leverage terms (arms, q, q)."""
    problem = regression.problem
    dispersion = regression.solution.dispersion
    n_arms, q, _ = regression.solution.information.shape
    means, variances = problem.moments(regression.predictors)
    residuals = problem.weights * (problem.response - means) / dispersion
    working_weights = problem.weights * variances / dispersion
    by_arm_pair = bread.reshape(n_arms, q, n_arms, q)
    own_breads = np.array([by_arm_pair[arm, :, arm] for arm in range(n_arms)])
    own_leverages = leverages(cohort, problem.design, own_breads, working_weights)
    own_leverages[eventless[cohort.arms]] = 1  # all of their variance is missing
    missing_variances = own_leverages * working_weights * problem.weights / regression.oversampling
    return residuals, leverage_terms(cohort, problem.design, missing_variances)


@memoised
def pooled_error(data: OutcomeData, responses: tuple[Response, ...], terms: Terms) -> PooledError:
    """Return each outcome's regression on these patients, with the covariance of them all."""
    cohort = data.cohort
    design = CurvedBasis(data.designs.full_basis, terms).design(data.designs)
    n, q = design.shape
    n_outcomes = len(responses)
    width = cohort.n_arms * q

    # An outcome that the arm fixes has no error, and keeps these zeros.
    residuals = np.zeros((n, n_outcomes))
    leverage = np.zeros((cohort.n_arms, q, n_outcomes, q, n_outcomes))
    breads = np.zeros((n_outcomes, width, width))
    non_sampling = np.zeros_like(breads)
    shared_breads = np.zeros_like(breads)
    shared_coefficients = np.zeros((n_outcomes, width))
    log_exposures = np.zeros((n, n_outcomes))
    drifts = {}
    fits = []
    for k, response in enumerate(responses):
        if exact := fixed_by_arm(data, k, terms):
            fits.append(exact)
            continue
        regression = regress(data, k, response, terms)
        fits.append(regression.to_fit())
        bread = regression.posterior.within_covariance
        breads[k] = bread
        non_sampling[k] = _non_sampling_covariance(regression, bread)
        eventless = arms_at_limit(cohort, k, response) != 0
        residuals[:, k], leverage[:, :, k, :, k] = _residuals_and_leverage(
            cohort, regression, bread, eventless
        )
        shared_breads[k] = regression.shared.within_covariance
        shared_coefficients[k] = regression.shared.coefficients.ravel()
        if response.hazard:
            problem, predictors = regression.problem, regression.predictors
            drifts[k] = drift_scores(problem, regression.solution, predictors)
            log_exposures[:, k] = np.log(problem.moments(predictors)[0] + TINY) - predictors

    scores = partial(_scores, cohort, design, residuals, drifts)
    meat = sandwich_meat(cohort, design, residuals, leverage, scores if drifts else None)
    by_outcome_pair = meat.reshape(width, n_outcomes, width, n_outcomes).transpose(1, 3, 0, 2)
    same_outcome = np.diag_indices(n_outcomes)
    covariance = breads[:, None] @ by_outcome_pair @ breads
    covariance[same_outcome] += non_sampling
    return PooledError(
        fits=tuple(fits),
        design=design,
        covariance=covariance,
        breads=breads,
        scores=scores,
        log_exposures=log_exposures,
        shared_coefficients=shared_coefficients,
        shared_sampling_covariance=shared_breads @ by_outcome_pair[same_outcome] @ shared_breads,
    )
