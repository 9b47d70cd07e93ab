"""Fit the logit model: McFadden's conditional logit, with the fitted effects as its attributes.

Let R_i(a) be patient i's K standardised contrasts of arm a with the first arm, and z_i their row
of the habit's design. A clinician gives arm a with the probability

    p_i(a) = exp(u_i(a)) / sum_b exp(u_i(b)),    u_i(a) = z_i @ h_a + kappa * R_i(a) @ w_i,

where the first arm's u is zero, and b runs over the arms that are not barred for the patient
(McFadden, in Zarembka's Frontiers in Econometrics, 1974). The
decisiveness kappa is zero or more, and the weights w_i are not negative and sum to one. The fit
maximises sum_i s_i log p_i(A_i), for the arms received A_i and the sample weights s_i.

Constant weights enter only through alpha = kappa * w. So u is linear, and the log-likelihood is
concave over alpha >= 0. Stated weights leave one attribute, R @ w, whose coefficient is kappa.
Patient-specific weights have a prior, which `prior` describes.

McFadden's attributes are observed, and ours are estimates. The fit takes them as true, so their
noise biases it. The interval in `anderson_rubin` allows for that noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastcomp._choice.logit.identification import require_identified
from fastcomp._choice.logit.prior import SLOPE_SPREADS, fit_by_empirical_bayes
from fastcomp._choice.logit.settings import LogitSettings
from fastcomp._data.cohort import Cohort
from fastcomp._engine.logit_records import LogitProblem, LogitSolution
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._policy.effects import Effects
from fastcomp._policy.policy import Predictions
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.tolerances import TINY


@dataclass(frozen=True)
class LogitEstimate:
    """The fitted policy and choice model, on the standardised scale."""

    predictions: Predictions
    habit_basis: Basis | None
    habit: Floats  # (arms - 1, h), against the first arm
    kappa: float
    spread_probabilities: Floats  # the posterior over SLOPE_SPREADS; empty for constant weights
    solution: LogitSolution


def split_alpha(alpha: Floats) -> tuple[Floats, Floats]:
    """Return kappa (...) and the weights (..., K), which are equal where kappa is zero."""
    kappa = alpha.sum(axis=-1, keepdims=True)
    equal = 1 / alpha.shape[-1]
    weights = np.where(kappa > 0, alpha / np.maximum(kappa, TINY), equal)
    return kappa.squeeze(axis=-1), weights


def split_leading(leading: Floats, problem: LogitProblem) -> tuple[Floats, Floats]:
    """Return kappa (...) and theta (..., K - 1, d), for a model of patient-specific weights."""
    n_outcomes = problem.attributes.shape[2]
    kappa = leading[..., 0]
    theta = leading[..., 1:].reshape(*kappa.shape, n_outcomes - 1, -1)
    return kappa, theta


def arm_utilities(by_outcome: Floats, weights: Floats) -> Floats:
    """Return the sums (n, m) of means or contrasts (n, m, K) under each patient's weights."""
    return np.einsum("iak,ik->ia", by_outcome, weights)


def habit_design(designs: Designs, basis: Basis | None) -> Floats:
    """Return the habit's orthonormal design (n, h). Without a habit it has no columns."""
    return np.zeros((len(designs.X), 0)) if basis is None else designs[basis]


def make_problem(
    cohort: Cohort, contrasts: Floats, habit: Floats, stated: Floats | None = None
) -> LogitProblem:
    """Return the conditional logit for constant weights, which are learned unless `stated`."""
    attributes = contrasts if stated is None else contrasts @ stated[:, None]
    problem = LogitProblem(cohort.n_arms, attributes, habit, cohort.arms, cohort.weights)
    return replace(problem, bounded=True, available=cohort.choice_sets)


def maximise_likelihood(problem: LogitProblem, settings: LogitSettings) -> LogitSolution:
    """Return the fit with no prior."""
    return settings.engine.fit_logit(problem, np.zeros(problem.size), None, settings.threads)


def _check_memory(problem: LogitProblem, effects: Effects) -> None:
    """Refuse a model whose information matrices would not fit in memory."""
    n_coefficients = problem.size + len(effects.scales) * effects.utility_basis.size
    n_matrices = problem.n_arms + 6 + len(SLOPE_SPREADS)  # the kernel's, and one for each spread
    remedy = "Use fewer utility or habit covariates, or fewer outcomes."
    check_fits(n_matrices * n_coefficients**2, "The logit model", remedy)


def estimate(cohort: Cohort, effects: Effects, settings: LogitSettings) -> LogitEstimate:
    """Fit constant weights, and then any slopes that the weights have."""
    designs = effects.designs
    habit_basis = None
    if settings.habit is not None:
        habit_basis = effects.basis_of_choices(
            cohort.schema.encoder.select(settings.habit, "habit")
        )
    habit = habit_design(designs, habit_basis)
    if effects.stated is None:
        require_identified(cohort, effects, habit)

    problem = make_problem(cohort, effects.contrasts, habit, effects.stated)
    _check_memory(problem, effects)
    solution = maximise_likelihood(problem, settings)
    alpha, habit_coefficients = np.split(solution.coefficients, [problem.leading])
    kappa, weights = split_alpha(alpha)

    utility_basis = effects.utility_basis
    theta = np.zeros((len(effects.scales) - 1, utility_basis.size))
    spread_probabilities = np.zeros(0)
    if utility_basis.size > 1:
        problem = replace(problem, utility_design=designs[utility_basis])
        solution, spread_probabilities = fit_by_empirical_bayes(
            problem, float(kappa), weights, habit_coefficients, settings
        )
        leading, habit_coefficients = np.split(solution.coefficients, [problem.leading])
        kappa, theta = split_leading(leading, problem)

    if effects.stated is not None:
        weights = effects.stated
    return LogitEstimate(
        predictions=effects.predictions(utility_basis, theta[None], weights, settings),
        habit_basis=habit_basis,
        habit=habit_coefficients.reshape(cohort.n_arms - 1, habit.shape[1]),
        kappa=float(kappa),
        spread_probabilities=spread_probabilities,
        solution=solution,
    )
