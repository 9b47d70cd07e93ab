"""Chains that go on after warm-up, with proposals learned from all the chains together.

A guided move picks a component of the guide by its share of the density where the chain stands,
and takes an autoregressive step that would leave that component unchanged. Only the posterior's
departure from the guide then counts against it, so the step can be long in any dimension.
"""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import Plan, Problem, Proposals, Round
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import GUIDED, SCALE_JITTER, SHAPED
from fastcomp.reference._threshold.chain import DelayedChain
from fastcomp.reference._threshold.sampler import log_prior, plain_move
from fastcomp.reference._threshold.tuning import thinned


def _guide(proposals: Proposals, theta: Floats) -> tuple[Floats, Floats, float]:
    """Theta whitened, each component's share of the density there, and the log of that density."""
    white = np.asarray(np.linalg.solve(proposals.root, theta), np.float64)
    squares = np.sum((white - proposals.means) ** 2, axis=1) / proposals.spreads**2
    logs = proposals.log_shares - len(theta) * np.log(proposals.spreads) - squares / 2
    densities = np.exp(logs - logs.max())
    return white, densities / densities.sum(), logs.max() + np.log(densities.sum())


def _propose(
    proposals: Proposals, theta: Floats, move: int, d: int, stream: np.random.Generator
) -> tuple[Floats, float]:
    """The proposal, and the log of the move's correction."""
    noise = stream.standard_normal(len(theta) if move in (SHAPED, GUIDED) else 1)
    scale = np.exp(proposals.log_scales[move] + SCALE_JITTER * (stream.random() - 0.5))
    if move != GUIDED:
        return plain_move(theta, move, scale * noise, proposals.root, proposals.pivot, d)
    (white, shares, density), scale = _guide(proposals, theta), min(scale, 1)
    k = np.searchsorted(np.cumsum(shares[:-1]), stream.random())
    mean = proposals.means[k]
    proposal = proposals.root @ (
        mean + np.sqrt(1 - scale**2) * (white - mean) + scale * proposals.spreads[k] * noise
    )
    return proposal, density - _guide(proposals, proposal)[2]


def continue_chains(
    problem: Problem,
    plan: Plan,
    proposals: Proposals,
    states: Floats,
    streams: Streams,
    threads: int = 1,
) -> Round:
    d, samples, converged = problem.utility_design.shape[1], [], True
    accepted = np.zeros((len(states), len(proposals.log_scales)))
    power = plan.power if d > 1 else 1
    for state, stream, counts in zip(states, streams, accepted, strict=True):
        chain = DelayedChain(problem, state)
        if proposals.run:
            chain.start_delaying()
        visited: list[Floats] = []
        for t in range(plan.chain_length):
            turn = int(len(proposals.cycle) * stream.random()) if chain.delayed else t
            move = proposals.cycle[turn % len(proposals.cycle)]
            proposal, correction = _propose(proposals, chain.theta, move, d, stream)
            needed = np.log(stream.random()) - correction
            if proposal @ proposal <= plan.radius**2:
                needed += log_prior(chain.theta.reshape(-1, d), plan) - log_prior(
                    proposal.reshape(-1, d), plan
                )
                counts[move] += chain.advance(proposal, needed / power)
            if chain.delayed:
                if (t + 1) % proposals.run and t + 1 < plan.chain_length:
                    continue
                chain.confirm(np.log(stream.random()) / power)
            visited += [chain.theta] * (t + 1 - len(visited))
        samples.append(thinned(visited, plan.kept))
        converged &= chain.scorer.converged
    return Round(np.array(samples), accepted, converged)
