"""The joint posterior of constant weights w and the boundary gamma that clinicians follow.

The outcome models give gamma the prior N(effects @ w, V(w)); the choices depend on its direction
alone. Four moves take turns:

- turn: a normal step in gamma, in proportion to its length;
- carry: a step in w that takes gamma along, which is the way to move when effects are precise;
- slide: a step in w that keeps gamma's direction, which is the way to move when they are noisy;
- stretch: change gamma's length alone.

The last two leave the likelihood as it is, and so cost nothing in the number of patients.
"""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import JointProblem, JointSamples
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import (
    CHEAP_JOINT_TERMS,
    LARGEST_LOG_ODDS,
    LEAST_BOUNDARY_VARIANCE,
    SHAPED,
    SURROGATE_LIFE,
    WARM_UP_TENTHS,
)
from fastcomp.reference._core.weights import weights_at
from fastcomp.reference._threshold.chain import DelayedChain
from fastcomp.reference._threshold.tuning import Tuning, ends_window, thinned, warm_up_power

CARRY, SLIDE, STRETCH, TURN = range(4)  # the first three are also places in the weights' tuning
MOVES = TURN, CARRY, TURN, SLIDE, TURN, STRETCH


class Prior:
    """At some weights, which are uniform on the simplex."""

    def __init__(self, problem: JointProblem, log_odds: Floats) -> None:
        weights, q = weights_at(np.ones((1, 1)), log_odds[:, None])[0], len(problem.effects)
        variance = np.einsum("k,l,klij->ij", weights, weights, problem.covariance)
        self.log_odds, self.mean = log_odds, problem.effects @ weights
        self.root = np.linalg.cholesky(variance + LEAST_BOUNDARY_VARIANCE * np.eye(q))
        self.constant = np.log(weights).sum() - np.log(np.diag(self.root)).sum()

    def log_density(self, gamma: Floats) -> float:
        return float(self.constant - np.sum(np.linalg.solve(self.root, gamma - self.mean) ** 2) / 2)


def _propose(
    problem: JointProblem,
    prior: Prior,
    gamma: Floats,
    move: int,
    tuning: Tuning,
    stream: np.random.Generator,
) -> tuple[Prior, Floats, float]:
    """The weights' prior, the boundary, and the log of the move's correction."""
    q, length = len(gamma), np.linalg.norm(gamma)
    noise = stream.standard_normal(1 if move == STRETCH else len(tuning.root))
    scale = tuning.scale(SHAPED if move == TURN else move, stream)
    if move == STRETCH:
        return prior, gamma * np.exp(scale * noise[0]), q * scale * noise[0]
    step = scale * tuning.root @ noise
    if move == TURN:
        turned = gamma + length * step
        shrink = length / np.linalg.norm(turned)
        return prior, turned, q * np.log(shrink) + noise @ noise * (1 - shrink**2) / 2
    if np.abs(prior.log_odds + step).max() > LARGEST_LOG_ODDS:
        return prior, gamma, -np.inf
    moved = Prior(problem, prior.log_odds + step)
    if move == CARRY:
        return moved, gamma + (moved.mean - prior.mean), 0.0
    stretch = 1 + gamma @ (moved.mean - prior.mean) / length**2
    return (
        (moved, gamma * stretch, (q - 1) * np.log(stretch))
        if stretch > 0
        else (prior, gamma, -np.inf)
    )


def _run(
    problem: JointProblem, length: int, kept: int, stream: np.random.Generator
) -> tuple[Floats, float, bool]:
    prior, warm_up = Prior(problem, problem.start), length * WARM_UP_TENTHS // 10
    gamma = (
        problem.first_boundary + np.eye(len(prior.mean))[0] * LEAST_BOUNDARY_VARIANCE
    )  # never zero
    chain = DelayedChain(problem.boundary, gamma / np.linalg.norm(gamma))
    turning, weighing, moves = Tuning(len(gamma)), Tuning(len(problem.start)), 0
    rounds = max(1, len(gamma) ** 2 // CHEAP_JOINT_TERMS**2)  # the weights move in one of these
    states: list[Floats] = []
    first, settled = (prior, gamma), True  # where a run began, and whether none is under way
    for t in range(length):
        if problem.run and t == warm_up // (3 * problem.run) * problem.run:
            chain.start_delaying()  # by now it has found a mode
        if chain.delayed and settled:
            if t <= warm_up and t % (SURROGATE_LIFE * problem.run) == 0:
                chain.fit_surrogate()
            first = prior, gamma
        turn = int(len(MOVES) * rounds * stream.random()) if chain.delayed else t
        move = MOVES[turn % len(MOVES)]
        if move in (CARRY, SLIDE) and turn // len(MOVES) % rounds:
            move = TURN
        tuning = turning if move == TURN else weighing
        moved, proposal, correction = _propose(problem, prior, gamma, move, tuning, stream)
        needed = (
            np.log(stream.random())
            - correction
            + prior.log_density(gamma)
            - moved.log_density(proposal)
        )
        accepted = bool(needed <= 0)
        if move in (TURN, CARRY) and np.isfinite(needed):
            accepted = chain.advance(
                proposal / np.linalg.norm(proposal), needed / warm_up_power(t, warm_up)
            )
        if accepted:
            prior, gamma = moved, proposal
        if chain.delayed:
            settled = (t + 1) % problem.run == 0 or t + 1 == length
            if settled and not chain.confirm(np.log(stream.random()) / warm_up_power(t, warm_up)):
                prior, gamma = first
        if t >= warm_up:
            if settled:
                states += [np.append(prior.log_odds, gamma)] * (t + 1 - warm_up - len(states))
            moves += accepted
            continue
        tuning.observe(
            *((chain.theta, SHAPED) if move == TURN else (prior.log_odds, move)), accepted
        )
        if ends_window(t, warm_up):
            turning.close_window()
            weighing.close_window()
    return thinned(states, kept), moves / len(states), chain.scorer.converged


def sample_joint(
    problem: JointProblem, length: int, kept: int, streams: Streams, threads: int = 1
) -> JointSamples:
    runs = [_run(problem, length, kept, stream) for stream in streams]
    states, acceptance, converged = map(np.array, zip(*runs, strict=True))
    log_odds, boundaries = np.split(states, [len(problem.start)], axis=2)
    return JointSamples(log_odds, boundaries, acceptance, bool(converged.all()))
