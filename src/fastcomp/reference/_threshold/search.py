"""From contrasts to an estimate of the utility, by whichever search the plan asks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._engine.threshold_records import Plan, Problem, SearchResult
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import LEAST_START_WEIGHT
from fastcomp.reference._core.weights import mean_weights
from fastcomp.reference._threshold.chain import Chain
from fastcomp.reference._threshold.constant import search_constant
from fastcomp.reference._threshold.profile import Scorer, first_best
from fastcomp.reference._threshold.sampler import sample


def run_chains(problem: Problem, plan: Plan, start: Floats, streams: Streams) -> SearchResult:
    outcomes, d = problem.contrasts.shape[1], problem.utility_design.shape[1]
    chains = [Chain(problem, start) for _ in range(plan.chains)]
    runs = [sample(chain, plan, stream) for chain, stream in zip(chains, streams, strict=False)]
    samples = np.array([states for states, _ in runs]).reshape(plan.chains, -1, outcomes - 1, d)
    score, answer = 0.0, samples.reshape(-1, outcomes - 1, d)
    if not plan.average:
        best = first_best([chain.best_score for chain in chains])
        samples[0], score, answer = samples[best], chains[best].best_score, answer[:1]
    return SearchResult(
        mean_weights(np.ones((1, 1)), answer)[0] if d == 1 else np.zeros(outcomes),
        samples,
        np.array([acceptance for _, acceptance in runs]),
        score,
        score if d == 1 else np.nan,
        (np.nan, np.nan),
        all(chain.scorer.converged for chain in chains),
    )


def fit_constant(problem: Problem, plan: Plan, streams: Streams) -> SearchResult:
    (n, d), outcomes = problem.utility_design.shape, problem.contrasts.shape[1]
    if plan.grid is None and outcomes > 2:
        if d > 1:  # this fit is only a starting point
            plan = replace(plan, chain_length=plan.chain_length // 2 + 1, chains=1)
        constant = replace(problem, utility_design=np.ones((n, 1)))
        return run_chains(constant, plan, np.zeros(outcomes - 1), streams)
    scorer = Scorer(problem)
    weights, score, interval = search_constant(scorer, plan)
    samples = np.zeros((plan.chains, plan.kept, outcomes - 1, d))
    acceptance = np.full(plan.chains, np.nan)
    return SearchResult(weights, samples, acceptance, score, score, interval, scorer.converged)


def search(problem: Problem, plan: Plan, streams: Streams, threads: int = 1) -> SearchResult:
    if plan.start is not None:
        return run_chains(problem, plan, plan.start, streams)
    constant, d = fit_constant(problem, plan, streams), problem.utility_design.shape[1]
    if d == 1:
        return constant
    weights = np.maximum(constant.constant_weights, LEAST_START_WEIGHT)
    start = np.zeros((len(weights) - 1, d))
    start[:, 0] = np.log(weights[:-1] / weights[-1])
    start /= max(1.0, float(np.linalg.norm(start)) / (0.99 * plan.radius))
    found = run_chains(problem, plan, start.ravel(), streams)
    return replace(
        found,
        constant_weights=constant.constant_weights,
        constant_score=constant.score,
        interval=constant.interval,
        converged=found.converged and constant.converged,
    )
