"""Draws and intervals for the logit model, by reweighting groups or patients at random."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis, Draws
from fastcomp._choice.intervals import ConstantIntervals, DrawnIntervals, Widest
from fastcomp._choice.logit.estimation import habit_design, make_problem, split_alpha
from fastcomp._choice.logit.findings import LEVEL, rank_deficient
from fastcomp._choice.logit.heterogeneity import clearly_varying
from fastcomp._choice.logit.moment_set import MomentSet
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._choice.logit.refits import Reweighter, refit_each
from fastcomp._choice.optimism import kept_lines, mean_draws
from fastcomp._choice.patient_intervals import PATIENT_NOTE, PatientIntervals
from fastcomp._choice.policy import user_theta
from fastcomp._choice.resampling import Resampling
from fastcomp._engine.logit_records import LogitRefits, LogitSample, worth_roughening
from fastcomp._engine.weights import log_odds, user_weights
from fastcomp._outcomes.mean_draws import LineFitter
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.limits import check_fits


def _make_sample(analysis: Analysis, order: Ints) -> LogitSample:
    predictions, choice, settings = analysis.predictions, analysis.choice, analysis.settings
    cohort, policy, designs = analysis.cohort.take(order), predictions.policy, predictions.designs
    stated = policy.constant_weights if settings.stated else None
    problem = make_problem(
        cohort,
        predictions.contrasts[order],
        habit_design(designs, choice.habit_basis)[order],
        stated,
    )
    if policy.constant:
        leading = choice.kappa * (np.ones(1) if settings.stated else policy.constant_weights)
    else:
        problem = replace(problem, utility_design=designs[policy.utility_basis][order])
        leading = np.append(choice.kappa, policy.samples)
    # A habit with covariates may be separated, and then needs the exact fit's floor.
    rough = worth_roughening(problem) and problem.habit_design.shape[1] == 1
    return LogitSample(
        problem=replace(problem, rough=rough),
        start=np.append(leading, choice.habit),
        basis=analysis.design[order],
        outcomes=cohort.outcomes * (cohort.schema.signs / policy.scales),
        groups=order if cohort.groups is None else cohort.groups,
        recommended=predictions.recommended[order],
        scales=policy.scales,
        stated=stated,
    )


def _intervals(analysis: Analysis, draws: Floats) -> ConstantIntervals | PatientIntervals:
    """`draws` are of constant weights, or else of theta."""
    predictions, policy = analysis.predictions, analysis.predictions.policy
    estimate = policy.constant_weights
    if analysis.settings.stated:
        return DrawnIntervals(estimate, estimate[None])
    allowed = MomentSet.of(analysis.once(reduced_form), estimate)
    if not policy.constant:
        untold = (
            analysis.choice.kappa == 0 or rank_deficient(analysis) or allowed.untold(LEVEL).all()
        )
        untold = untold and not clearly_varying(analysis)
        return PatientIntervals.of(
            analysis.cohort, predictions, draws, "whole range" if untold else "central"
        )
    if analysis.choice.kappa == 0 or rank_deficient(analysis):
        return DrawnIntervals(estimate, draws, "whole range")
    if not policy.outcomes.holds_code:  # or else its error is only a regression's
        return allowed
    return Widest(estimate, (allowed, DrawnIntervals(estimate, draws)))


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    cohort, predictions, choice = analysis.cohort, analysis.predictions, analysis.choice
    policy, n_draws = predictions.policy, resampling.n_draws
    order = np.argsort(cohort.arms, kind="stable")  # the kernel is quickest with arms together
    sample, settings = _make_sample(analysis, order), analysis.settings
    size, problem = len(policy.scales), sample.problem
    check_fits(n_draws * (4 * problem.size + 2 * size**2 + 20), "n_draws", "Use fewer draws.")
    reweighter, fitter, normal = None, None, policy.outcomes.normal_draws(analysis.outcome_data)
    if normal:
        sample = replace(sample, means=normal.means)
    elif not analysis.refits_in_kernel:
        reweighter = Reweighter(policy.outcomes, analysis.outcome_data.take(order))
        fitter = LineFitter(sample.basis, cohort.shares[order], predictions.means[order])
    job = partial(
        refit_each, sample, choice.spread_chances, normal, reweighter, fitter, settings.backend
    )
    refits = LogitRefits.empty(n_draws, sample, kept_lines(analysis, n_draws))
    resampling.fill(refits, job, "bootstrap", settings.threads)
    leading, habit = np.split(refits.coefficients, [problem.leading], axis=1)
    if policy.constant:
        kappa, draws = split_alpha(leading)
        draws = draws * (policy.constant_weights if analysis.settings.stated else 1)
        theta = log_odds(draws)
    else:
        kappa, theta = leading[:, 0], leading[:, 1:].reshape(n_draws, size - 1, -1)
        draws = theta
    under_rule = predictions.means[np.arange(len(order)), predictions.recommended]
    value = float(cohort.mean((predictions.user_weights * policy.scales * under_rule).sum(axis=1)))
    value_parts = None
    if policy.constant:
        known = user_weights(policy.constant_weights, policy.scales) * policy.scales
        value_parts = cohort.mean(under_rule), refits.outcome_means @ known - value
    parameters = {
        "theta": user_theta(policy.utility_basis, theta, policy.scales),
        "weights": refits.mean_weights,
        "value": refits.figures[:, 0],
        "accuracy": refits.figures[:, 1],
        "habit": choice.user_habit(habit.reshape(n_draws, *choice.habit.shape)),
        "decisiveness": kappa / (refits.mean_weights @ policy.scales),
    }
    notes = []
    if failed := np.count_nonzero(refits.figures[:, 2] == 0):
        notes.append(f"The fit did not converge in {failed} draws.")
    if not policy.constant:
        notes.append(PATIENT_NOTE)
    agreement = refits.counts[np.argsort(order)] / n_draws
    return Draws(
        parameters,
        agreement,
        _intervals(analysis, draws),
        notes,
        value,
        value_parts,
        mean_draws(analysis, refits, normal),
    )
