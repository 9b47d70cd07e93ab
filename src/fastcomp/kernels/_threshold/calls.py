"""Run the kernels of the paper's choice model."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.best_arm import decision_values
from fastcomp._engine.threshold_records import (
    Generative,
    JointProblem,
    JointSamples,
    Plan,
    Problem,
    ProfileFit,
    Proposals,
    Refits,
    Round,
    SearchResult,
)
from fastcomp._runtime.arrays import Bools, Floats, Streams
from fastcomp._runtime.constants import TIE
from fastcomp._runtime.tasks import counted_progress
from fastcomp._runtime.threads import StopFlag, run_kernel
from fastcomp.kernels._core.calls import all_below, mean_weights
from fastcomp.kernels._threshold import joint, profile, recommend, refit, sweep
from fastcomp.kernels._threshold.problem import BoundProblem
from fastcomp.kernels._threshold.search import BoundPlan, run_round, run_search


def pass_work(design: Floats) -> int:
    return len(design) * (design.shape[1] ** 2 + 50)


def step_work(problem: Problem) -> int:
    """At most, for one step of a chain."""
    size = problem.contrasts.shape[1] * problem.utility_design.shape[1]
    return pass_work(problem.accuracy_design) + size * (size + 10 * len(problem.treated))


def recommend_if_below(
    design: Floats, contrasts: Floats, theta: Floats, bound: float, threads: int
) -> Bools | None:
    """Checking in the same pass halves the reading of memory."""
    treat = np.empty(len(design), dtype=bool)
    squares = np.inf
    if len(theta) == 1:
        squares = run_kernel(
            lambda team, _: recommend.two_outcomes(
                design, contrasts, theta[0], treat.view("u1"), team
            ),
            design.size + 10 * len(design),
            threads,
        )
    if not (squares < bound**2 or (all_below(design, bound) and all_below(contrasts, bound))):
        return None
    if len(theta) > 1:
        weights = mean_weights(design, theta[None], threads)
        return decision_values(weights, contrasts) >= 0
    return treat


def fit_each(design: Floats, agree: Bools, ridge: Floats, threads: int) -> ProfileFit:
    size = len(agree)
    beta, loglik = np.empty((size, design.shape[1])), np.empty(size)
    separated, converged = np.empty((2, size), dtype=np.uint8)
    arrays = design, agree.view("u1"), ridge, beta, loglik, separated, converged
    run_kernel(
        lambda team, stop: profile.fit_each(*arrays, team, stop),
        6 * size * (pass_work(design) + design.shape[1] ** 3),
        min(threads, size),
    )
    return ProfileFit(beta, loglik, separated.view(bool), converged.view(bool))


def search(problem: Problem, plan: Plan, streams: Streams, threads: int) -> SearchResult:
    outcomes, d = problem.contrasts.shape[1], problem.utility_design.shape[1]
    weights, acceptance = np.zeros(outcomes), np.empty(plan.chains)
    samples = np.zeros((plan.chains, plan.kept, outcomes - 1, d))
    if plan.grid is not None:
        passes, tasks = len(plan.grid), -(-len(plan.grid) // 256)
    elif d == 1 and outcomes == 2 and plan.start is None:
        passes, tasks = 300, 1
    else:
        passes, tasks = 300 + plan.chains * plan.chain_length, plan.chains

    def kernel(team: int, stop: StopFlag) -> tuple[float, float, tuple[float, float], bool]:
        bound = BoundProblem(problem, stop), BoundPlan(plan)
        return run_search(*bound, streams, weights, samples, acceptance, team)

    summary = run_kernel(kernel, passes * step_work(problem), min(threads, tasks))
    return SearchResult(weights, samples, acceptance, *summary)


def continue_chains(
    problem: Problem,
    plan: Plan,
    proposals: Proposals,
    states: Floats,
    streams: Streams,
    threads: int,
) -> Round:
    samples = np.empty((len(states), plan.kept, states.shape[1]))
    accepted = np.zeros((len(states), len(proposals.log_scales)))
    arguments = BoundPlan(plan), proposals, states, streams, samples, accepted
    converged = run_kernel(
        lambda team, stop: run_round(BoundProblem(problem, stop), *arguments, team),
        len(states) * plan.chain_length * step_work(problem),
        min(threads, len(states)),
    )
    return Round(samples, accepted, converged)


def sample_joint(
    problem: JointProblem, length: int, kept: int, streams: Streams, threads: int
) -> JointSamples:
    rows, q = len(problem.start), len(problem.effects)
    states, acceptance = np.empty((len(streams), kept, rows + q)), np.zeros(len(streams))
    done = np.zeros(len(streams), dtype=np.longlong)
    arguments = problem, length, streams, states, acceptance, done
    with counted_progress(len(streams) * length, "joint posterior", done) as watch:
        converged = run_kernel(
            lambda team, stop: joint.run(BoundProblem(problem.boundary, stop), *arguments, team),
            len(streams) * length * (pass_work(problem.boundary.utility_design) + q**3),
            min(threads, len(streams)),
            watch,
        )
    return JointSamples(states[..., :rows], states[..., rows:], acceptance, converged)


def sweep_scores(problem: Problem, depth: float) -> tuple[Floats, Floats]:
    ends, scores = np.empty((len(problem.treated) + 1, 2)), np.empty(len(problem.treated) + 1)
    size = run_kernel(
        lambda _, stop: sweep.score_stretches(BoundProblem(problem, stop), depth, ends, scores),
        300 * pass_work(problem.accuracy_design),
        1,
    )
    near = np.flatnonzero(scores[:size] >= scores[:size].max() - depth - TIE)
    return ends[near], scores[near]


def shortfall(problem: Problem, weight: float) -> float:
    return run_kernel(
        lambda _, stop: sweep.shortfall_of(BoundProblem(problem, stop), weight),
        300 * pass_work(problem.accuracy_design),
        1,
    )


def _distinct_rows(design: Floats) -> tuple[Floats, np.ndarray]:
    """Return a design's distinct rows, and each patient's place among them."""
    if design.shape[1] == 1:  # an intercept alone is not worth a sort
        return design[:1], np.zeros(len(design), dtype=np.intp)
    rows, places = np.unique(design, axis=0, return_inverse=True)
    return rows, places.ravel()


def refit_each(
    problem: Problem, plan: Plan, generative: Generative, streams: Streams, threads: int
) -> Refits:
    threads = min(threads, len(streams))
    refits = Refits.empty(len(streams), problem, plan, generative.basis.shape[1], len(streams))
    counts = np.zeros((threads, len(problem.treated)), dtype=np.longlong)
    patterns, pattern_of = _distinct_rows(problem.utility_design)

    def kernel(team: int, stop: StopFlag) -> None:
        bound = BoundProblem(problem, stop), BoundPlan(plan)
        refit.refit_each(*bound, generative, patterns, pattern_of, streams, refits, counts, team)

    run_kernel(kernel, np.inf, threads)
    refits.counts[:] = counts.sum(axis=0)
    return refits
