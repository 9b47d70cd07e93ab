"""Fit the paper's model: the outcome models, then the weights, then the accuracy given the rule.

The search for the weights maximises or averages the score that `planning` defines. Two constant
weights need no chain: the score changes only where some patient's best arm does, so the engine
sweeps over all those points. A grid is the paper's Algorithm 1, and a step size its Algorithm 2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastcomp._choice.threshold.convergence import run_to_convergence
from fastcomp._choice.threshold.joint import JointModel, JointPosterior
from fastcomp._choice.threshold.mixing import Mixing, worst_mixing
from fastcomp._choice.threshold.planning import (
    CHAINS,
    has_converged,
    joint_length,
    make_plan,
    make_problem,
    step_budget,
)
from fastcomp._choice.threshold.settings import ThresholdSettings
from fastcomp._data.cohort import Cohort
from fastcomp._engine.interface import Engine, fit_one
from fastcomp._engine.threshold_records import Plan, Problem, ProfileFit, SearchResult
from fastcomp._nuisance.outcomes.basis import Basis
from fastcomp._policy.effects import Effects
from fastcomp._policy.policy import Predictions
from fastcomp._runtime.arrays import Bools, Floats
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
    steps: int  # of each chain

    @property
    def ran_chains(self) -> bool:
        """Whether Markov chains found the weights, rather than a sweep or a grid."""
        return not np.isnan(self.result.acceptance).all()

    def mixing(self) -> Mixing | None:
        """Return the worst R-hat and effective sample size, if chains sampled a posterior."""
        if self.plan.average and self.ran_chains:
            return worst_mixing(self.result.samples)
        return None


def accuracy_basis(cohort: Cohort, effects: Effects, settings: ThresholdSettings) -> Basis:
    """Return the basis of the accuracy model, and refuse a cohort that is too small for it."""
    designs = effects.of_choosers
    basis = designs.basis(cohort.schema.encoder.select(settings.accuracy, "accuracy"))
    n_terms = max(basis.size, effects.utility_basis.size)
    if len(designs.X) <= n_terms + 1:
        raise ValueError(
            f"Too few rows: {len(designs.X)} patients, for {n_terms} terms of utility or accuracy. "
            "Use fewer covariates or more patients."
        )
    return basis


def policy_samples(result: SearchResult, plan: Plan) -> Floats:
    """Return the values of theta (m, K - 1, d) that the rule averages over. A maximum has one."""
    samples = result.samples.reshape(-1, *result.samples.shape[2:])
    return samples if plan.average else samples[:1]


def fit_accuracy(engine: Engine, problem: Problem, agree: Bools) -> ProfileFit:
    """Return the logistic regression of agreement, by maximum likelihood where that is finite.

    Under separation it takes the search's ridge, if there was one.
    """
    fit = fit_one(engine, problem.accuracy_design, agree)
    if fit.separated and problem.ridge.any():
        penalised = fit_one(engine, problem.accuracy_design, agree, problem.ridge)
        return penalised._replace(separated=True)
    return fit


def _search_weights(
    problem: Problem, plan: Plan, settings: ThresholdSettings
) -> tuple[SearchResult, int]:
    """Return the search's result with the contrasts taken as known, and each chain's steps."""
    chain_streams = streams(settings.random_state, "chains", plan.chains)
    two_constant_weights = problem.utility_design.shape[1] == 1 and problem.contrasts.shape[1] == 2
    needs_chains = plan.grid is None and (not two_constant_weights or plan.start is not None)
    if needs_chains and settings.method == "posterior" and settings.chain_length is None:
        return run_to_convergence(settings.engine, problem, plan, chain_streams, settings.threads)
    result = settings.engine.search(problem, plan, chain_streams, settings.threads)
    return result, plan.chain_length


def _sample_jointly(model: JointModel) -> tuple[JointPosterior, int]:
    """Return the joint posterior, and the steps of each of its chains.

    Unless the user chose a length, the chains start again, twice as long, until they agree.
    """
    settings = model.settings
    chain_streams = streams(settings.random_state, "joint", settings.n_chains or CHAINS)
    n, n_terms = model.outcome_design.shape
    length = joint_length(settings, n_terms)
    budget = step_budget(n, n_terms)
    while True:
        attempt = replace(model, settings=replace(settings, chain_length=length))
        posterior = attempt.sample(chain_streams)
        # With one more attempt, all of them together would take nearly four times this length.
        out_of_budget = 4 * length > budget
        if settings.chain_length or out_of_budget or has_converged(*worst_mixing(posterior.theta)):
            return posterior, length
        length *= 2


def run_search(cohort: Cohort, effects: Effects, settings: ThresholdSettings) -> Search:
    """Return the fitted policy and accuracy, with the working that the cautions need."""
    if cohort.n_arms > 2:
        raise ValueError(
            f"CompositeRule needs exactly two arms, but the treatment has {cohort.n_arms}: "
            f"{listing(cohort.schema.arms)}. Use LogitRule, which takes any number."
        )
    if settings.method == "joint" and not cohort.all_complete:
        raise ValueError(
            'method="joint" is not for outcomes that are censored or missing. Use the default '
            "method."
        )
    if settings.method == "joint" and not effects.outcomes.has_linear_error:
        raise ValueError(
            'method="joint" moves effects that are linear in the covariates within their '
            "sampling error, so it needs least squares. Drop outcome_model, or use the "
            "default method."
        )
    # Of two arms, a contraindication leaves one. So those patients are left out of the search.
    designs = effects.of_choosers
    rows = cohort.choosers
    scales = effects.scales
    accuracy = accuracy_basis(cohort, effects, settings)
    utility = effects.utility_basis
    if settings.step_size is not None:  # steps are in the user's units
        utility = Basis.raw(list(utility.columns))
    plan = make_plan(settings, designs, utility, scales, accuracy.size, effects.stated)
    problem = make_problem(
        designs[utility],
        designs[accuracy],
        effects.contrasts[rows, 0],
        cohort.arms[rows] == 1,
        settings.method,
        penalised=plan.average,
    )
    result, steps = _search_weights(problem, plan, settings)

    if settings.method == "joint":
        model = JointModel.starting_at(result.constant_weights, cohort, effects, problem, settings)
        posterior, steps = _sample_jointly(model)
        weights, effects = posterior.sharpen(effects)
        result = replace(
            result,
            constant_weights=weights,
            samples=posterior.theta,
            acceptance=posterior.samples.acceptance,
            converged=posterior.samples.converged,
        )

    samples = policy_samples(result, plan)
    predictions = effects.predictions(utility, samples, result.constant_weights, settings)
    fit = fit_accuracy(settings.engine, problem, (predictions.recommended == cohort.arms)[rows])
    return Search(predictions, accuracy, problem, plan, result, fit, steps)
