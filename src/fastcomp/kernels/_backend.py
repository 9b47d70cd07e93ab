"""The compiled backend: allocate the results, and run each kernel where Ctrl-C can reach it."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from fastcomp._engine.interface import decision_values
from fastcomp._engine.logit_records import LogitProblem, LogitRefits, LogitSample, LogitSolution
from fastcomp._engine.records import (
    ChainFit,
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
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.constants import TIE
from fastcomp._runtime.threads import StopFlag, run_kernel

try:
    from fastcomp.kernels import (
        _argmin,
        _chain,
        _guided,
        _joint,
        _logit,
        _logit_refit,
        _machine,
        _profile,
        _recommend,
        _refit,
        _search,
        _sweep,
        _weights,
    )
    from fastcomp.kernels._choices import BoundChoices
    from fastcomp.kernels._problem import BoundProblem
except ImportError as error:
    raise ImportError(
        "fastcomp's compiled kernels did not load. Install the package (pip install PATH) "
        "rather than importing it from its source folder."
    ) from error

if os.environ.get("FASTCOMP_ISA"):
    _machine.select_instruction_set(os.environ["FASTCOMP_ISA"])

_STAGE_SHARES = 0.9, 0.999  # of the rows' mass: the argmin solves these, then the whole


def _pass_work(design: Floats) -> int:
    return len(design) * (design.shape[1] ** 2 + 50)


def _step_work(problem: Problem) -> int:
    """At most, for one step of a chain."""
    size = problem.contrasts.shape[1] * problem.utility_design.shape[1]
    return _pass_work(problem.accuracy_design) + size * (size + 10 * len(problem.treated))


def all_below(array: Floats, bound: float) -> bool:
    return _machine.sum_of_squares(array) < bound**2 or bool(np.abs(array).max() < bound)


def recommend_if_below(
    design: Floats, contrasts: Floats, theta: Floats, bound: float, threads: int
) -> Bools | None:
    """Checking in the same pass halves the reading of memory."""
    treat = np.empty(len(design), dtype=bool)
    squares = np.inf
    if len(theta) == 1:
        squares = run_kernel(
            lambda team, _: _recommend.two_outcomes(
                design, contrasts, theta[0], treat.view("u1"), team
            ),
            design.size + 10 * len(design),
            threads,
        )
    if not (squares < bound**2 or (all_below(design, bound) and all_below(contrasts, bound))):
        return None
    if len(theta) > 1:
        return decision_values(mean_weights(design, theta[None], threads), contrasts) >= 0
    return treat


def mean_weights(design: Floats, samples: Floats, threads: int) -> Floats:
    weights = np.empty((len(design), samples.shape[1] + 1))
    run_kernel(
        lambda team, stop: _weights.average(design, samples, weights, team, stop),
        len(design) * (samples.size + 30 * len(samples)),
        threads if len(design) > 1024 else 1,
    )
    return weights


def fit_each(design: Floats, agree: Bools, ridge: Floats, threads: int) -> ProfileFit:
    size = len(agree)
    beta, loglik = np.empty((size, design.shape[1])), np.empty(size)
    separated, converged = np.empty((2, size), dtype=np.uint8)
    arrays = design, agree.view("u1"), ridge, beta, loglik, separated, converged
    run_kernel(
        lambda team, stop: _profile.fit_each(*arrays, team, stop),
        6 * size * (_pass_work(design) + design.shape[1] ** 3),
        min(threads, size),
    )
    return ProfileFit(beta, loglik, separated.view(bool), converged.view(bool))


def walk_counting(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int
) -> tuple[ChainFit, np.ndarray]:
    """Also returns each chain's number of Newton passes and of passes for bounds."""
    chains = len(steps)
    theta, beta = np.empty((chains, len(start))), np.empty((chains, len(problem.ridge)))
    loglik, converged = np.empty(chains), np.empty(chains, dtype=np.uint8)
    accepted, passes = np.empty(uniforms.shape, np.uint8), np.empty((chains, 2), np.longlong)
    arrays = start, steps, uniforms, accepted, theta, beta, loglik, converged, passes
    run_kernel(
        lambda team, stop: _chain.walk_each(BoundProblem(problem, stop), *arrays, team),
        (uniforms.size / 3 + 10) * _step_work(problem),
        min(threads, chains),
    )
    return ChainFit(theta, beta, loglik, accepted.view(bool), converged.view(bool)), passes


def walk_each(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int
) -> ChainFit:
    return walk_counting(problem, start, steps, uniforms, threads)[0]


def search(
    problem: Problem, plan: Plan, streams: Sequence[np.random.Generator], threads: int
) -> SearchResult:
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
        bound = BoundProblem(problem, stop), _search.BoundPlan(plan)
        return _search.run(*bound, streams, weights, samples, acceptance, team)

    summary = run_kernel(kernel, passes * _step_work(problem), min(threads, tasks))
    return SearchResult(weights, samples, acceptance, *summary)


def continue_chains(
    problem: Problem,
    plan: Plan,
    proposals: Proposals,
    states: Floats,
    streams: Sequence[np.random.Generator],
    threads: int,
) -> Round:
    samples = np.empty((len(states), plan.kept, states.shape[1]))
    accepted = np.zeros((len(states), len(proposals.log_scales)))
    arguments = _search.BoundPlan(plan), proposals, states, streams, samples, accepted
    converged = run_kernel(
        lambda team, stop: _guided.run(BoundProblem(problem, stop), *arguments, team),
        len(states) * plan.chain_length * _step_work(problem),
        min(threads, len(states)),
    )
    return Round(samples, accepted, converged)


def sample_joint(
    problem: JointProblem,
    length: int,
    kept: int,
    streams: Sequence[np.random.Generator],
    threads: int,
) -> JointSamples:
    rows, q = len(problem.start), len(problem.effects)
    states, acceptance = np.empty((len(streams), kept, rows + q)), np.zeros(len(streams))
    arguments = problem, length, streams, states, acceptance
    converged = run_kernel(
        lambda team, stop: _joint.run(BoundProblem(problem.boundary, stop), *arguments, team),
        len(streams) * length * (_pass_work(problem.boundary.utility_design) + q**3),
        min(threads, len(streams)),
    )
    return JointSamples(states[..., :rows], states[..., rows:], acceptance, converged)


def sweep_scores(problem: Problem, depth: float) -> tuple[Floats, Floats]:
    ends, scores = np.empty((len(problem.treated) + 1, 2)), np.empty(len(problem.treated) + 1)
    size = run_kernel(
        lambda _, stop: _sweep.score_stretches(BoundProblem(problem, stop), depth, ends, scores),
        300 * _pass_work(problem.accuracy_design),
        1,
    )
    near = np.flatnonzero(scores[:size] >= scores[:size].max() - depth - TIE)
    return ends[near], scores[near]


def shortfall(problem: Problem, weight: float) -> float:
    return run_kernel(
        lambda _, stop: _sweep.shortfall_of(BoundProblem(problem, stop), weight),
        300 * _pass_work(problem.accuracy_design),
        1,
    )


def refit_each(
    problem: Problem,
    plan: Plan,
    generative: Generative,
    streams: Sequence[np.random.Generator],
    threads: int,
) -> Refits:
    threads = min(threads, len(streams))
    refits = Refits.empty(len(streams), problem, plan)
    counts = np.zeros((threads, len(problem.treated)), dtype=np.longlong)

    def kernel(team: int, stop: StopFlag) -> None:
        bound = BoundProblem(problem, stop), _search.BoundPlan(plan)
        _refit.refit_each(*bound, generative, streams, refits, counts, team)

    run_kernel(kernel, np.inf, threads)
    refits.treat_counts[:] = counts.sum(axis=0)
    return refits


def fit_logit(
    problem: LogitProblem,
    ridge: Floats,
    start: Floats | None,
    threads: int,
    centre: Floats | None = None,
) -> LogitSolution:
    size, n = problem.size, len(problem.chosen)
    beta, information = np.empty(size), np.empty((size, size))
    arrays = ridge, np.zeros(size) if centre is None else centre, start, beta, information
    loglik, separated, converged = run_kernel(
        lambda team, stop: _logit.fit(BoundChoices(problem, stop), *arrays, team),
        5 * (n * problem.n_arms * (size**2 / 2 + 50) + size**3),
        threads if n > 16_000 else 1,
    )
    return LogitSolution(beta, loglik, information, separated, converged)


def refit_logit_each(
    sample: LogitSample,
    ridges: Floats,
    centres: Floats,
    streams: Sequence[np.random.Generator],
    threads: int,
) -> LogitRefits:
    threads, refits = min(threads, len(streams)), LogitRefits.empty(len(streams), sample)
    counts = np.zeros((threads, len(sample.groups)), dtype=np.longlong)
    arguments = sample, ridges, centres, streams, refits, counts
    run_kernel(
        lambda team, stop: _logit_refit.refit_each(
            BoundChoices(sample.problem, stop), *arguments, team
        ),
        np.inf,
        threads,
    )
    refits.agreeing[:] = counts.sum(axis=0)
    return refits


def absolute_sums(loadings: Floats, terms: Floats, points: Floats, threads: int) -> Floats:
    sums = np.empty((len(points), loadings.shape[1]))
    run_kernel(
        lambda team, stop: _argmin.evaluate_each(loadings, terms, points, sums, team, stop),
        len(points) * (terms.size + loadings.size),
        threads,
    )
    return sums


def _stages(basis: Floats, masses: Floats) -> np.ndarray:
    """Counts of leading rows, in whole tiles, that span the basis well enough to pivot on."""
    tile = _machine.TILE_ROWS
    counts = np.searchsorted(np.cumsum(masses), masses.sum() * np.array(_STAGE_SHARES))
    *early, last = np.unique(np.append(counts, len(basis) - 1) // tile + 1) * tile
    sound = [rows for rows in early if np.linalg.eigvalsh(basis[:rows].T @ basis[:rows])[0] > 0.01]
    return np.array([*sound, last], dtype=np.longlong)


def least_deviations(features: Floats, basis: Floats, z: Floats, threads: int) -> Floats:
    best, solved = np.zeros((len(z), basis.shape[1])), np.zeros(len(z), dtype=np.uint8)
    masses = np.linalg.norm(basis, axis=1)
    order = np.argsort(-masses, kind="stable")
    features, basis = features[order], basis[order]
    arrays = features, basis, z, _stages(basis, masses[order]), best, solved
    run_kernel(
        lambda team, stop: _argmin.argmin_each(*arrays, team, stop),
        len(z) * (features.size + 100 * basis.size),
        threads,
    )
    if not solved.all():
        raise RuntimeError("The argmin did not converge. Rescale or drop near-collinear slopes.")
    return best
