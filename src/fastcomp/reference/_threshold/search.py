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
from fastcomp.reference._threshold.guided import follow_guide
from fastcomp.reference._threshold.profile import Scorer, first_best
from fastcomp.reference._threshold.sampler import sample

_FURTHEST_START = 0.99  # of the radius, so that a chain starts inside the ball that it must stay in


def search(problem: Problem, plan: Plan, streams: Streams, threads: int = 1) -> SearchResult:
    """Maximise the profile likelihood of the weights, or average over it.

    Parameters
    ----------
    problem : Problem
        The data, and the priors on clinicians' accuracy.
    plan : Plan
        Which estimate is wanted, the prior on theta, and the grid or the chains to use.
    streams : sequence of Generator
        The random numbers of each chain.
    threads : int, default 1
        Unused.

    Returns
    -------
    SearchResult
        The constant weights, the chains' samples of theta or their best, and the scores.

    Notes
    -----
    The maximum is the paper's pseudo-likelihood estimator. The average is not in the paper. It
    treats the profile likelihood as a likelihood, so that with the score of `profile.Scorer`::

        posterior(theta) is proportional to prior(theta) * exp(power * score(theta))

    Constant weights are fitted first, unless the plan gives a start. That is done on the plan's
    grid, as in the paper's Algorithm 1; or exactly, for two outcomes; or else by chains. If theta
    has slopes, chains then start from that fit.

    With `plan.step_size`, a chain is the paper's Algorithm 2, which is random-walk Metropolis [1]_.
    Otherwise it is Metropolis-Hastings [2]_, and its warm-up is adaptive Metropolis [3]_ with tuned
    scales [4]_. sampler.py has the moves and the prior. A chain that seeks the maximum returns the
    best state that it visited, which need not be the best of all.

    References
    ----------
    .. [1] Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953). Equation of state
       calculations by fast computing machines. Journal of Chemical Physics 21.
    .. [2] Hastings (1970). Monte Carlo sampling methods using Markov chains and their applications.
       Biometrika 57.
    .. [3] Haario, Saksman and Tamminen (2001). An adaptive Metropolis algorithm. Bernoulli 7.
    .. [4] Andrieu and Thoms (2008). A tutorial on adaptive MCMC. Statistics and Computing 18.
    """
    if plan.start is not None:
        return _run_chains(problem, plan, plan.start, streams)
    d = problem.utility_design.shape[1]
    constant = _fit_constant(problem, plan, streams)
    if d == 1:
        return constant
    start = _start_from(constant.constant_weights, d, plan.radius)
    varying = _run_chains(problem, plan, start, streams)
    return replace(
        varying,
        constant_weights=constant.constant_weights,
        constant_score=constant.score,
        interval=constant.interval,
        converged=varying.converged and constant.converged,
    )


def _start_from(constant_weights: Floats, d: int, radius: float) -> Floats:
    """Return the flat theta that gives everyone these weights, shrunk if need be into the ball."""
    weights = np.maximum(constant_weights, LEAST_START_WEIGHT)
    theta = np.zeros((len(weights) - 1, d))
    theta[:, 0] = np.log(weights[:-1] / weights[-1])
    theta /= max(1.0, float(np.linalg.norm(theta)) / (_FURTHEST_START * radius))
    return theta.ravel()


def _fit_constant(problem: Problem, plan: Plan, streams: Streams) -> SearchResult:
    """Return the fit of weights that all patients share."""
    n, d = problem.utility_design.shape
    n_outcomes = problem.contrasts.shape[1]
    if plan.grid is None and n_outcomes > 2:
        if d > 1:  # this fit is only a starting point
            plan = replace(plan, chain_length=plan.chain_length // 2 + 1, chains=1)
        intercept_only = replace(problem, utility_design=np.ones((n, 1)))
        return _run_chains(intercept_only, plan, np.zeros(n_outcomes - 1), streams)
    scorer = Scorer(problem)
    weights, score, interval = search_constant(scorer, plan)
    return SearchResult(
        constant_weights=weights,
        samples=np.zeros((plan.chains, plan.kept, n_outcomes - 1, d)),
        acceptance=np.full(plan.chains, np.nan),
        score=score,
        constant_score=score,
        interval=interval,
        converged=scorer.converged,
    )


def _run_chains(problem: Problem, plan: Plan, start: Floats, streams: Streams) -> SearchResult:
    """Return what the plan's chains find, when all of them start from one theta."""
    n_outcomes = problem.contrasts.shape[1]
    d = problem.utility_design.shape[1]
    chains = [Chain(problem, start) for _ in range(plan.chains)]
    pairs = zip(chains, streams, strict=False)
    if plan.proposals is None:
        runs = [sample(chain, plan, stream) for chain, stream in pairs]
    else:
        runs = [follow_guide(chain, plan, plan.proposals, stream) for chain, stream in pairs]
    samples = np.array([states for states, _ in runs]).reshape(plan.chains, -1, n_outcomes - 1, d)
    if plan.average:
        score = 0.0
        thetas = samples.reshape(-1, n_outcomes - 1, d)
    else:
        best = first_best([chain.best_score for chain in chains])
        score = chains[best].best_score
        thetas = samples[best]
        samples[0] = thetas  # where the caller looks for the best
    if d == 1:
        constant_weights = mean_weights(np.ones((1, 1)), thetas)[0]
        constant_score = score
    else:
        constant_weights = np.zeros(n_outcomes)
        constant_score = np.nan
    return SearchResult(
        constant_weights=constant_weights,
        samples=samples,
        acceptance=np.array([acceptance for _, acceptance in runs]),
        score=score,
        constant_score=constant_score,
        interval=(np.nan, np.nan),
        converged=all(chain.scorer.converged for chain in chains),
    )
