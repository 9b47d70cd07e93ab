"""Search for the weights under which clinicians most often chose the best arm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastcomp._choice.policy import Groundwork, Predictions
from fastcomp._choice.threshold.joint import JointPosterior
from fastcomp._choice.threshold.planning import CHAINS, make_plan, make_problem
from fastcomp._choice.threshold.settings import ThresholdSettings
from fastcomp._data.cohort import Cohort
from fastcomp._engine.records import Plan, Problem, ProfileFit, SearchResult
from fastcomp._engine.refits import answer_samples, fit_accuracy
from fastcomp._outcomes.basis import Basis
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.seeds import streams


@dataclass(frozen=True)
class Search:
    """A policy's predictions, with the working that led to it."""

    predictions: Predictions
    accuracy_basis: Basis
    problem: Problem
    plan: Plan
    result: SearchResult
    accuracy: ProfileFit


def accuracy_basis(cohort: Cohort, ground: Groundwork, settings: ThresholdSettings) -> Basis:
    basis = ground.designs.basis(cohort.schema.encoder.select(settings.accuracy, "accuracy"))
    terms = max(basis.size, ground.utility_basis.size)
    if len(cohort.X) <= terms + 1:
        raise ValueError(
            f"Too few rows: {len(cohort.X)} patients, for {terms} terms of utility or accuracy. "
            "Use fewer covariates or more patients."
        )
    return basis


def _jointly(
    cohort: Cohort,
    ground: Groundwork,
    problem: Problem,
    start: SearchResult,
    settings: ThresholdSettings,
) -> tuple[Groundwork, SearchResult]:
    designs, generators = (
        ground.designs,
        streams(settings.random_state, "joint", settings.n_chains or CHAINS),
    )
    arguments = (
        designs[designs.full_basis],
        problem.accuracy_design,
        ground.scales,
        start.constant_weights,
    )
    posterior = JointPosterior.sample(cohort, *arguments, settings, generators)
    (weights, ground), (log_odds, _, acceptance, converged) = (
        posterior.sharpen(ground),
        posterior.samples,
    )
    samples = np.ascontiguousarray(log_odds[..., None])
    return ground, replace(
        start, constant_weights=weights, samples=samples, acceptance=acceptance, converged=converged
    )


def run_search(cohort: Cohort, settings: ThresholdSettings) -> Search:
    if cohort.n_arms > 2:
        raise ValueError(
            f"CompositeRule needs exactly two arms, but the treatment has {cohort.n_arms}: "
            f"{listing(cohort.schema.arms)}. Use LogitRule, which takes any number."
        )
    ground = Groundwork.lay(cohort, settings)
    designs, utility, engine = ground.designs, ground.utility_basis, settings.engine
    accuracy = accuracy_basis(cohort, ground, settings)
    if settings.step_size is not None:  # steps are in the user's units
        utility = Basis.raw(list(utility.columns))
    plan = make_plan(settings, designs, utility, ground.scales, accuracy.size, ground.stated)
    data = designs[utility], designs[accuracy], ground.contrasts[:, 0], cohort.arms == 1
    problem = make_problem(*data, settings.method, plan.average)
    chain_streams = streams(settings.random_state, "chains", plan.chains)
    result = engine.search(problem, plan, chain_streams, settings.threads)
    if settings.method == "joint":
        ground, result = _jointly(cohort, ground, problem, result, settings)
    samples = answer_samples(result, plan)
    predictions = ground.predictions(utility, samples, result.constant_weights, settings)
    fit = fit_accuracy(engine, problem, predictions.recommended == cohort.arms)
    return Search(predictions, accuracy, problem, plan, result, fit)
