"""Draws and intervals for the logit model, by reweighting groups or patients at random."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._choice.interface import Analysis, Draws
from fastcomp._choice.intervals import CentralDraws, ConstantIntervals, Stated, WholeRange, Widest
from fastcomp._choice.logit.estimation import SLOPE_SPREADS, habit_design, make_problem, theta_ridge
from fastcomp._choice.logit.findings import LEVEL
from fastcomp._choice.logit.moment_set import MomentSet
from fastcomp._choice.logit.reduced_form import reduced_form
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort
from fastcomp._engine.interface import load_engine
from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._engine.logit_refits import Reweighter, refit_logit_in_turn, split_alpha
from fastcomp._engine.weights import log_odds, user_theta, user_weights
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.fitting import fit_outcomes
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.seeds import streams

_PATIENT_NOTE = (
    "Intervals for patient-specific weights rest partly on the prior for theta, and do not correct "
    "the bias that very noisy effects cause. Those for constant weights do."
)


@dataclass(frozen=True)
class _CustomReweighter:
    """Draws whole groups with replacement, for the user's models may not take weights."""

    cohort: Cohort
    groups: Ints
    outcome_model: Any
    scales: Floats

    def __call__(self, stream: np.random.Generator) -> tuple[Floats, Floats]:
        cohort, units = self.cohort, self.cohort.n_units
        counts = np.bincount(stream.integers(units, size=units), minlength=units)[self.groups]
        drawn = cohort.take(np.repeat(np.arange(len(counts)), counts))
        if len(np.unique(drawn.arms)) < cohort.n_arms:
            raise ValueError(
                "A bootstrap draw left an arm empty. Merge or leave out the smallest arm."
            )
        fit = fit_outcomes(
            self.outcome_model, drawn, Designs(drawn.X, drawn.weights), self.scales, stream
        )
        return counts * cohort.mass, fit.means(Designs(cohort.X))


@dataclass(frozen=True)
class _RefitJob:
    sample: LogitSample
    spread_chances: Floats
    reweighter: Reweighter | None
    backend: str
    seed: int

    def __call__(self, first: int, count: int, threads: int) -> LogitRefits:
        generators, problem = streams(self.seed, "bootstrap", count, first), self.sample.problem
        ridges, centres = np.zeros((2, count, problem.size))
        # Centring the prior on a draw from itself makes the refits show what it leaves uncertain.
        for draw, stream in enumerate(generators if len(self.spread_chances) else ()):
            ridges[draw] = theta_ridge(problem, stream.choice(SLOPE_SPREADS, p=self.spread_chances))
            theta = slice(1, problem.leading)
            centres[draw, theta] = stream.normal(0, ridges[draw, theta] ** -0.5)
        engine, arguments = load_engine(self.backend), (self.sample, ridges, centres, generators)
        if self.reweighter is None:
            return engine.refit_logit_each(*arguments, threads)
        return refit_logit_in_turn(engine, *arguments, self.reweighter)


def _make_job(analysis: Analysis, order: Ints, seed: int) -> _RefitJob:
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
    groups, reweighter = order if cohort.groups is None else cohort.groups, None
    sample = LogitSample(
        problem=problem,
        start=np.append(leading, choice.habit),
        basis=analysis.design[order],
        outcomes=cohort.outcomes * (cohort.schema.signs / policy.scales),
        groups=groups,
        recommended=predictions.recommended[order],
        scales=policy.scales,
        stated=stated,
    )
    if not isinstance(policy.outcomes, LinearOutcomes):
        reweighter = _CustomReweighter(cohort, groups, settings.outcome_model, policy.scales)
    return _RefitJob(sample, choice.spread_chances, reweighter, settings.backend, seed)


def _intervals(analysis: Analysis, draws: Floats) -> ConstantIntervals | PatientIntervals:
    """`draws` are of constant weights, or else of theta."""
    predictions, policy = analysis.predictions, analysis.predictions.policy
    estimate = policy.constant_weights
    if analysis.settings.stated:
        return Stated(estimate)
    allowed = MomentSet.of(reduced_form(analysis), estimate)
    if not policy.constant:
        untold = analysis.choice.kappa == 0 or allowed.untold(LEVEL).all()
        return PatientIntervals.of(
            analysis.cohort, predictions, draws, "whole range" if untold else "central"
        )
    if analysis.choice.kappa == 0:
        return WholeRange(estimate)
    if isinstance(policy.outcomes, LinearOutcomes):
        return allowed
    return Widest(estimate, (allowed, CentralDraws(estimate, draws)))


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    cohort, predictions, choice = analysis.cohort, analysis.predictions, analysis.choice
    policy, n_draws = predictions.policy, resampling.n_draws
    order = np.argsort(cohort.arms, kind="stable")  # the kernel is quickest with arms together
    job = _make_job(analysis, order, resampling.seed)
    size, problem = len(policy.scales), job.sample.problem
    check_fits(n_draws * (4 * problem.size + 2 * size**2 + 20), "n_draws", "Use fewer draws.")
    refits = LogitRefits.empty(n_draws, job.sample)
    for first, batch in resampling.batches(job, "bootstrap", analysis.settings.threads):
        refits.insert(first, batch)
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
    failed = np.count_nonzero(refits.figures[:, 2] == 0)
    notes = [f"The fit did not converge in {failed} draws."] * bool(failed) + [_PATIENT_NOTE] * (
        not policy.constant
    )
    agreement = refits.agreeing[np.argsort(order)] / n_draws
    return Draws(parameters, agreement, _intervals(analysis, draws), notes, value, value_parts)
