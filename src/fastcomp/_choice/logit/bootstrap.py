"""Run the logit model's Bayesian bootstrap, which `refits` describes, and choose its intervals.

Every refit takes its own contrasts as true, so the draws repeat the bias that noisy effects give
the estimate. Constant weights therefore take their interval from `anderson_rubin`, and not from
the draws. Patient-specific weights have no such set, and take the draws' percentiles. Either is
the whole range where the data cannot tell the weights.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis, Draws, ValueParts
from fastcomp._choice.intervals import ConstantIntervals, Construction, DrawnIntervals
from fastcomp._choice.kept_draws import count_kept, mean_draws
from fastcomp._choice.logit.anderson_rubin import AndersonRubinSet
from fastcomp._choice.logit.estimation import (
    habit_design,
    make_problem,
    split_alpha,
    split_leading,
)
from fastcomp._choice.logit.findings import rank_deficient
from fastcomp._choice.logit.heterogeneity import surely_varying
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._choice.logit.refits import refit_each
from fastcomp._choice.patient_intervals import PATIENT_CAUTION, PatientIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._engine.logit_records import LogitRefits, LogitSample, worth_roughening
from fastcomp._engine.weights import log_odds, user_weights
from fastcomp._nuisance.outcomes.mean_draws import Projection
from fastcomp._nuisance.outcomes.posterior import NormalDraws
from fastcomp._nuisance.outcomes.reweighting import Reweighter
from fastcomp._policy.policy import user_theta
from fastcomp._runtime.arrays import Floats, Ints, at_arms
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.evidence import CONFIDENCE
from fastcomp._runtime.limits import check_fits

# The set can rest on a regression that stands in for the user's own model, or for one with curves,
# or on doubly robust outcomes. So the two can disagree.
_ESTIMATE_REJECTED = Finding(
    "estimate_rejected",
    "The estimated weights fall outside their own 95% confidence set, so the interval was "
    "stretched to end at the estimate, and that end is no bound. The outcome model or the "
    "choice model is probably wrong. Run diagnose, and try another outcome model.",
)


def _make_sample(analysis: Analysis, order: Ints) -> LogitSample:
    """Return what the refits need, with the patients in this order."""
    cohort = analysis.cohort.take(order)
    predictions = analysis.predictions
    policy = predictions.policy
    choice = analysis.choice
    stated = None if analysis.settings.learns_weights else policy.constant_weights
    habit = habit_design(predictions.designs, choice.habit_basis)[order]
    problem = make_problem(cohort, predictions.contrasts[order], habit, stated)
    if stated is not None:
        leading = np.array([choice.kappa])
    elif policy.constant:
        leading = choice.kappa * policy.constant_weights
    else:
        problem = replace(problem, utility_design=predictions.designs[policy.utility_basis][order])
        leading = np.append(choice.kappa, policy.samples)
    # A habit with covariates may be separated, and then needs the exact fit's floor.
    rough = worth_roughening(problem) and habit.shape[1] == 1
    return LogitSample(
        problem=replace(problem, rough=rough),
        start=np.append(leading, choice.habit),
        basis=analysis.outcome_design[order],
        outcomes=cohort.outcomes * (cohort.schema.signs / policy.scales),
        groups=order if cohort.groups is None else cohort.groups,
        recommended=predictions.recommended[order],
        scales=policy.scales,
        stated=stated,
        allowed=cohort.allowed,
    )


def _check_memory(sample: LogitSample, n_draws: int) -> None:
    """Refuse so many draws that they would not fit in memory."""
    n_outcomes = len(sample.scales)
    # A rough count: copies of the coefficients, the ratios between weights, and single figures.
    numbers_per_draw = 4 * sample.problem.size + 2 * n_outcomes**2 + 20
    check_fits(n_draws * numbers_per_draw, "n_draws", "Use fewer draws.")


def _run_refits(
    analysis: Analysis,
    resampling: Resampling,
    sample: LogitSample,
    order: Ints,
    normal: NormalDraws | None,
) -> LogitRefits:
    """Return every refit. The outcome models are drawn from `normal` if there is one."""
    predictions = analysis.predictions
    outcomes = predictions.policy.outcomes
    reweighter = None
    projection = None
    if normal is not None:
        if normal.remainders is not None:
            normal = normal._replace(remainders=normal.remainders[order])
        sample = replace(sample, means=normal.means, remainders=normal.remainders)
    elif not analysis.refits_in_kernel:
        reweighter = Reweighter(outcomes, analysis.outcome_data.take(order))
        shares = analysis.cohort.shares[order]
        projection = Projection(sample.basis, shares, outcomes.links(), predictions.means[order])
    spread_probabilities = analysis.choice.spread_chances
    backend = analysis.settings.backend
    job = partial(refit_each, sample, spread_probabilities, normal, reweighter, projection, backend)
    refits = LogitRefits.empty(resampling.n_draws, sample, count_kept(analysis, resampling.n_draws))
    resampling.fill(refits, job, "bootstrap", analysis.settings.threads)
    return refits


def _constant_intervals(analysis: Analysis, drawn_weights: Floats) -> ConstantIntervals:
    """Return the intervals for weights that all patients share."""
    estimate = analysis.predictions.policy.constant_weights
    if not analysis.settings.learns_weights:
        return DrawnIntervals(estimate, estimate[None])
    form = reduced_form(analysis)  # first, so that too large a model is refused in either case
    if analysis.choice.kappa == 0 or rank_deficient(analysis):
        return DrawnIntervals(estimate, drawn_weights, "whole range")
    return AndersonRubinSet.of(form, estimate)


def _patient_intervals(analysis: Analysis, drawn_theta: Floats) -> PatientIntervals:
    """Return the intervals for patient-specific weights.

    They are the whole range if no constant weight could be told, unless the weights surely vary.
    """
    predictions = analysis.predictions
    confidence_set = AndersonRubinSet.of(
        reduced_form(analysis), predictions.policy.constant_weights, constant=False
    )
    unidentified = (
        analysis.choice.kappa == 0
        or rank_deficient(analysis)
        or confidence_set.unidentified(CONFIDENCE).all()
    )
    construction: Construction = "percentile"
    if unidentified and not surely_varying(analysis):
        construction = "whole range"
    return PatientIntervals.of(analysis.cohort, predictions, drawn_theta, construction)


def _value(analysis: Analysis, refits: LogitRefits) -> tuple[float, ValueParts | None]:
    """Return the rule's fitted value and, for constant weights, what its interval needs."""
    cohort = analysis.cohort
    predictions = analysis.predictions
    policy = predictions.policy
    under_rule = at_arms(predictions.means, predictions.recommended)
    utilities = (predictions.user_weights * policy.scales * under_rule).sum(axis=1)
    value = float(cohort.mean(utilities))
    if not policy.constant:
        return value, None
    fixed_weights = user_weights(policy.constant_weights, policy.scales) * policy.scales
    errors = refits.outcome_means @ fixed_weights - value
    return value, ValueParts(cohort.mean(under_rule), errors)


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    """Return the bootstrap's draws in the user's units, with the intervals for the weights."""
    policy = analysis.predictions.policy
    choice = analysis.choice
    n_draws = resampling.n_draws
    order = np.argsort(analysis.cohort.arms, kind="stable")  # the kernel is quickest that way
    sample = _make_sample(analysis, order)
    _check_memory(sample, n_draws)
    normal = policy.outcomes.normal_draws(analysis.outcome_data)
    refits = _run_refits(analysis, resampling, sample, order, normal)

    values, accuracies, converged = refits.figures.T
    findings = []
    if n_failed := np.count_nonzero(converged == 0):
        message = f"The fit did not converge in {n_failed} draws."
        findings.append(Finding("unconverged", message))

    leading, habit = np.split(refits.coefficients, [sample.problem.leading], axis=1)
    intervals: ConstantIntervals | PatientIntervals
    if policy.constant:
        kappa, weights = split_alpha(leading)
        if sample.stated is not None:
            weights = np.tile(sample.stated, (n_draws, 1))
        theta = log_odds(weights)
        intervals = _constant_intervals(analysis, weights)
        is_plain = policy.outcomes.has_error_model and analysis.cohort.all_complete
        stood_in_for = not is_plain or policy.outcomes.curves().terms
        # A copy is searched, so that the result does not carry the search's trial points.
        if stood_in_for and replace(intervals).is_stretched(CONFIDENCE):
            findings.append(_ESTIMATE_REJECTED)
    else:
        kappa, theta = split_leading(leading, sample.problem)
        intervals = _patient_intervals(analysis, theta)
        findings.append(PATIENT_CAUTION)

    value, value_parts = _value(analysis, refits)
    return Draws(
        parameters={
            "theta": user_theta(policy.utility_basis, theta, policy.scales),
            "weights": refits.mean_weights,
            "value": values,
            "accuracy": accuracies,
            "habit": choice.user_habit(habit.reshape(n_draws, *choice.habit.shape)),
            "decisiveness": kappa / (refits.mean_weights @ policy.scales),
        },
        agreement=refits.counts[np.argsort(order)] / n_draws,
        weight_intervals=intervals,
        findings=findings,
        value=value,
        value_parts=value_parts,
        means=mean_draws(analysis, refits, normal),
    )
