"""Chains that go on after warm-up, with proposals learned from all the chains together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcomp._engine.pivot import find_pivot
from fastcomp._engine.threshold_records import Plan, Problem, Proposals, Round
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import GUIDED, SHAPED
from fastcomp.reference._threshold.chain import Chain
from fastcomp.reference._threshold.sampler import likelihood_power, metropolis_hastings, plain_move
from fastcomp.reference._threshold.tuning import draw_scale, thinned, warm_up_length, warm_up_power


def continue_chains(
    problem: Problem,
    plan: Plan,
    proposals: Proposals,
    states: Floats,
    streams: Streams,
    threads: int = 1,
) -> Round:
    """Run each chain for one more round, with proposals that stay fixed throughout it.

    Parameters
    ----------
    problem : Problem
        The data, and the priors on clinicians' accuracy.
    plan : Plan
        The prior on theta, the round's length, and how many states to keep.
    proposals : Proposals
        The cycle of moves, their scales, and the guide: a mixture of normals that imitates the
        posterior.
    states : (chains, (K - 1) * d) array
        Where each chain stands.
    streams : sequence of Generator
        The random numbers of each chain.
    threads : int, default 1
        Unused.

    Returns
    -------
    Round
        Each chain's thinned states, how many moves of each kind it accepted, and whether every
        logistic fit converged.

    Notes
    -----
    The chains are Metropolis-Hastings, with the posterior of `search`. They have its three moves
    and a guided one, which is a preconditioned Crank-Nicolson step [1]_. That method has one normal
    distribution, the prior. Here it is a component N(m, C) of the guide, picked by its share of the
    guide's density at theta. For a scale s of at most one::

        proposal = m + sqrt(1 - s**2) * (theta - m) + s * N(0, C)

    Such a step is reversible with respect to the guide, so its Hastings correction is
    ``guide(theta) / guide(proposal)``. Only the posterior's departure from the guide counts against
    it, and it can be long in any dimension.

    References
    ----------
    .. [1] Cotter, Roberts, Stuart and White (2013). MCMC methods for functions: modifying old
       algorithms to make them faster. Statistical Science 28.
    """
    samples = []
    accepted = []
    converged = True
    for state, stream in zip(states, streams, strict=True):
        chain = Chain(problem, state)
        visited, counts = _run_round(chain, plan, proposals, stream)
        samples.append(thinned(visited, plan.kept))
        accepted.append(counts)
        converged &= chain.scorer.converged
    return Round(np.array(samples), np.array(accepted), converged)


def follow_guide(
    chain: Chain, plan: Plan, proposals: Proposals, stream: np.random.Generator
) -> tuple[Floats, float]:
    """Return the samples and acceptance rate of a chain whose proposals were learned elsewhere.

    It tunes nothing. It has a pivot of its own, and its warm-up is tempered, so that it can leave a
    mode that suits its start better than it suits this cohort.
    """
    pivot = find_pivot(chain.problem, chain.theta[0])
    warm_up = warm_up_length(plan.chain_length)
    visited, counts = _run_round(chain, plan, replace(proposals, pivot=pivot), stream, warm_up)
    return thinned(visited[warm_up:], plan.kept), counts.sum() / plan.chain_length


def _run_round(
    chain: Chain,
    plan: Plan,
    proposals: Proposals,
    stream: np.random.Generator,
    warm_up: int = 0,
) -> tuple[list[Floats], Floats]:
    """Return a state for each step, and the number of accepted moves of each kind."""
    d = chain.problem.utility_design.shape[1]
    full_power = likelihood_power(chain.problem, plan)
    cycle = proposals.cycle
    visited: list[Floats] = []
    counts = np.zeros(len(proposals.log_scales))
    for t in range(plan.chain_length):
        power = full_power * warm_up_power(t, warm_up) if t < warm_up else full_power
        move = cycle[t % len(cycle)]
        proposal, log_correction = _propose(proposals, chain.theta, move, d, stream)
        counts[move] += metropolis_hastings(chain, plan, proposal, log_correction, power, stream)
        visited.append(chain.theta)
    return visited, counts


class _GuidePoint(NamedTuple):
    """The guide's view of one theta."""

    whitened: Floats  # theta, in the coordinates that make every component spherical
    shares: Floats  # each component's share of the density
    log_density: float  # up to a constant


def _evaluate_guide(proposals: Proposals, theta: Floats) -> _GuidePoint:
    """Return the guide's density at theta, and how its components share it."""
    whitened = np.asarray(np.linalg.solve(proposals.root, theta), np.float64)
    squares = np.sum((whitened - proposals.means) ** 2, axis=1) / proposals.spreads**2
    log_densities = proposals.log_shares - len(theta) * np.log(proposals.spreads) - squares / 2
    highest = log_densities.max()
    densities = np.exp(log_densities - highest)
    total = densities.sum()
    return _GuidePoint(whitened, densities / total, highest + np.log(total))


def _propose(
    proposals: Proposals, theta: Floats, move: int, d: int, stream: np.random.Generator
) -> tuple[Floats, float]:
    """Return the proposal, and the log of its Hastings correction."""
    noise = stream.standard_normal(len(theta) if move in (SHAPED, GUIDED) else 1)
    scale = draw_scale(proposals.log_scales[move], stream)
    if move != GUIDED:
        return plain_move(theta, move, scale * noise, proposals.root, proposals.pivot, d)
    scale = min(scale, 1)  # at one, the proposal is an independent draw from the component
    here = _evaluate_guide(proposals, theta)
    component = np.searchsorted(np.cumsum(here.shares[:-1]), stream.random())
    mean = proposals.means[component]
    remembered = np.sqrt(1 - scale**2) * (here.whitened - mean)
    innovation = scale * proposals.spreads[component] * noise
    proposal = proposals.root @ (mean + remembered + innovation)
    return proposal, here.log_density - _evaluate_guide(proposals, proposal).log_density
