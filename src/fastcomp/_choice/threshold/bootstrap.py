"""Draws and intervals for the paper's model, by a parametric bootstrap that refits everything.

`simulation` draws each cohort, and `refits` fits it. Those draws give the intervals for beta, the
accuracy and the value. They treat noisy effects as if they were true, and cannot show how far a
prior shrank the fit. So the interval for the weights depends on the rule:

    constant                         percentiles of the draws of `fieller`
    constant, without a `stand_in`   the symmetric bootstrap interval; with two outcomes, its union
                                     with the set of `likelihood_ratio`
    patient-specific                 percentiles of posterior samples, pooled over redrawn outcomes
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis, Draws, ValueParts
from fastcomp._choice.intervals import ConstantIntervals, DrawnIntervals
from fastcomp._choice.kept_draws import mean_draws
from fastcomp._choice.patient_intervals import PATIENT_CAUTION, PatientIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.fieller import draw_weights
from fastcomp._choice.threshold.joint import JointModel
from fastcomp._choice.threshold.likelihood_ratio import LikelihoodRatioSet, UnionOfIntervals
from fastcomp._choice.threshold.mixing import worst_mixing
from fastcomp._choice.threshold.pilot import can_be_guided, guided_plan, starting_at_fit
from fastcomp._choice.threshold.planning import (
    PATIENT_REFITS,
    PATIENT_SAMPLES,
    make_plan,
    make_problem,
    refit_plan,
)
from fastcomp._choice.threshold.refits import convergence_findings, run_refits
from fastcomp._choice.threshold.search_findings import POOR_RHAT
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._choice.threshold.stand_in import can_stand_in
from fastcomp._engine.threshold_records import Generative, Plan, Problem, Refits
from fastcomp._engine.weights import log_odds
from fastcomp._nuisance.outcomes.basis import Basis
from fastcomp._policy.policy import Policy, user_theta
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.seeds import streams


def refit_search(analysis: Analysis, utility: Basis) -> tuple[Problem, Plan]:
    """Return the search that each refit runs, for weights on this basis."""
    analysis = analysis.among_choosers
    predictions = analysis.predictions
    policy = predictions.policy
    designs = predictions.designs
    settings = analysis.settings.for_folds()
    accuracy = analysis.choice.accuracy_basis
    stated = None if settings.learns_weights else policy.constant_weights
    plan = refit_plan(make_plan(settings, designs, utility, policy.scales, accuracy.size, stated))
    problem = make_problem(
        designs[utility],
        designs[accuracy],
        predictions.contrasts[:, 0],
        analysis.cohort.arms == 1,
        settings.method,
        penalised=plan.average,
    )
    return problem, plan


def _patient_intervals(
    analysis: Analysis, generative: Generative, resampling: Resampling
) -> PatientIntervals:
    """Return intervals from posterior samples of theta, pooled over redrawn outcomes.

    The arms are kept. So each posterior carries the error of the choices and of the prior, and
    their mixture adds that of the outcome models. A rule fitted by maximum uses the posterior too.
    """
    predictions = analysis.predictions
    settings = analysis.settings
    basis = predictions.policy.utility_basis
    if settings.step_size:  # that rule's basis is raw, and the prior needs an orthonormal one
        basis = predictions.designs.basis(list(basis.columns))
    as_posterior = replace(settings, method="posterior", step_size=None, start=None)
    problem, plan = refit_search(replace(analysis, settings=as_posterior), basis)
    if can_be_guided(analysis):  # a guide would suit means, but these samples need their tails
        plan = starting_at_fit(analysis, plan)
    arms_kept = replace(generative, propensity=analysis.cohort.arms.astype(float), search_only=True)
    fewer = replace(resampling, n_draws=int(np.clip(resampling.n_draws, *PATIENT_REFITS)))
    samples = run_refits(analysis, problem, plan, arms_kept, fewer, "pool").samples

    n_refits, n_samples = samples.shape[:2]
    thinning = math.ceil(n_refits * n_samples / PATIENT_SAMPLES)
    theta = np.concatenate(list(samples[:, ::thinning]))
    if settings.step_size:
        theta = basis.to_user(theta)
    return PatientIntervals.of(analysis.cohort, predictions, theta, "percentile")


def _fieller_intervals(analysis: Analysis, seed: int) -> tuple[ConstantIntervals, list[Finding]]:
    """Return the Fieller-type intervals, and a caution if their chains disagree."""
    draws, posterior = draw_weights(analysis, seed)
    rhat = worst_mixing(posterior.theta).rhat
    findings = []
    if rhat > POOR_RHAT:
        message = (
            f"The chains behind the weights' intervals disagree (R-hat {rhat:.2f}), so those "
            "depend on random_state. That usually means that no one boundary fits the choices: run "
            "diagnose."
        )
        findings.append(Finding("poor_mixing", message))
    return DrawnIntervals(analysis.predictions.policy.constant_weights, draws), findings


def _constant_intervals(
    analysis: Analysis, problem: Problem, refits: Refits, seed: int
) -> tuple[ConstantIntervals, list[Finding]]:
    """Return the intervals for constant weights, and any cautions about them."""
    policy = analysis.predictions.policy
    estimate = policy.constant_weights
    if not analysis.settings.learns_weights:
        return DrawnIntervals(estimate, estimate[None]), []
    if can_stand_in(analysis):
        return _fieller_intervals(analysis, seed)
    symmetric = DrawnIntervals(estimate, refits.constant_weights, "symmetric")
    if len(estimate) > 2:
        return symmetric, []
    shortfalls = refits.figure("shortfall").copy()
    inverted = LikelihoodRatioSet.of(analysis.settings.engine, problem, estimate, shortfalls)
    return UnionOfIntervals(estimate, (symmetric, inverted)), []


def _theta_draws(policy: Policy, plan: Plan, refits: Refits) -> Floats:
    """Return each refit's theta (draws, K - 1, d), summarised as the rule's own is."""
    if policy.constant:
        return log_odds(refits.constant_weights)
    if plan.average:
        return refits.samples.mean(axis=1)
    return refits.samples[:, 0]


def _errors_of_mean(values: Floats, normal_draws: Floats) -> Floats:
    """Return draws of the error in a mean over these patients, which refits that keep X lack."""
    return values.std() / np.sqrt(len(values)) * normal_draws


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    """Return the bootstrap's draws of every parameter, and the intervals for the weights."""
    predictions = analysis.predictions
    policy = predictions.policy
    choice = analysis.choice
    problem, plan = refit_search(analysis, policy.utility_basis)
    refitter = JointModel.of(analysis).refit if analysis.settings.method == "joint" else None
    generative = make_generative(analysis)
    if can_be_guided(analysis):
        plan = guided_plan(analysis, problem, plan, generative, resampling)
    refits = run_refits(analysis, problem, plan, generative, resampling, "bootstrap", refitter)

    under_rule = (np.arange(len(analysis.cohort.X)), predictions.recommended)
    utilities = generative.composite[under_rule]
    stream = streams(resampling.seed, "folds", 1)[0]
    accuracy_noise, value_noise = stream.standard_normal((2, resampling.n_draws))
    accuracies = choice.accuracy(predictions.designs, predictions.allowed)
    accuracy_errors = _errors_of_mean(accuracies, accuracy_noise)
    value_errors = _errors_of_mean(utilities, value_noise)

    intervals: ConstantIntervals | PatientIntervals
    if policy.constant:
        intervals, findings = _constant_intervals(analysis, problem, refits, resampling.seed)
        value_parts = ValueParts(
            outcome_means=generative.means[under_rule].mean(axis=0),
            errors=refits.figure("outcome_error") + value_errors,
        )
    else:
        intervals = _patient_intervals(analysis, generative, resampling)
        findings = [PATIENT_CAUTION]
        value_parts = None

    theta = _theta_draws(policy, plan, refits)
    parameters = {
        "theta": user_theta(policy.utility_basis, theta, policy.scales),
        "beta": choice.accuracy_basis.to_user(refits.beta),
        "weights": refits.mean_weights,
        "accuracy": (refits.figure("accuracy") + accuracy_errors).clip(0, 1),
        "value": utilities.mean() + refits.figure("value_error") + value_errors,
    }
    second_arm_share = predictions.recommended.astype(float)
    second_arm_share[analysis.cohort.choosers] = refits.counts / resampling.n_draws
    return Draws(
        parameters=parameters,
        agreement=np.where(predictions.recommended, second_arm_share, 1 - second_arm_share),
        weight_intervals=intervals,
        findings=convergence_findings(refits) + findings,
        value=float(utilities.mean()),
        value_parts=value_parts,
        means=mean_draws(analysis, refits),
    )
