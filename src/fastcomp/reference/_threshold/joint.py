"""The joint posterior of constant weights w and the boundary gamma that clinicians follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._engine.threshold_records import JointProblem, JointSamples
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.constants import (
    CHEAP_JOINT_TERMS,
    LARGEST_LOG_ODDS,
    LEAST_BOUNDARY_VARIANCE,
    SHAPED,
)
from fastcomp.reference._core.weights import weights_at
from fastcomp.reference._threshold.chain import Chain
from fastcomp.reference._threshold.tuning import (
    Tuning,
    draw_scale,
    ends_window,
    thinned,
    warm_up_length,
    warm_up_power,
)

# The first three are also places in the weights' tuning, so carrying is its shaped move.
_CARRY, _SLIDE, _STRETCH, _TURN = range(4)
_CYCLE = _TURN, _CARRY, _TURN, _SLIDE, _TURN, _STRETCH


def sample_joint(
    problem: JointProblem, length: int, kept: int, streams: Streams, threads: int = 1
) -> JointSamples:
    """Sample constant weights together with the boundary between the arms.

    Parameters
    ----------
    problem : JointProblem
        The choices, the outcome models' effects (q, K) and their covariance, and where to start.
    length : int
        The steps in each chain, with its warm-up.
    kept : int
        How many states to keep from each.
    streams : sequence of Generator
        The random numbers of each chain. There is a chain for each.
    threads : int, default 1
        Unused.

    Returns
    -------
    JointSamples
        Each chain's thinned log-odds of the weights and boundaries, its acceptance rate after
        warm-up, and whether every logistic fit converged.

    Notes
    -----
    The second arm is best where ``x @ gamma >= 0``, so the choices depend on gamma's direction
    alone. The weights are uniform on the simplex. With the score of `profile.Scorer`::

        V(w) = sum_kl w_k w_l covariance[k, l]
        posterior(w, gamma) is proportional to N(gamma; effects @ w, V(w)) * exp(score(gamma))

    The chains are Metropolis-Hastings [1]_, and their warm-up is adaptive Metropolis [2]_, as
    tuning.py describes. Four moves take turns:

    - turn: a normal step in gamma, in proportion to its length;
    - carry: a step in w that takes gamma along, which is the way to move when effects are precise;
    - slide: a step in w that keeps gamma's direction, which is the way to move when they are noisy;
    - stretch: change gamma's length alone.

    The last two leave the score as it is, and so cost nothing in the number of patients.

    References
    ----------
    .. [1] Hastings (1970). Monte Carlo sampling methods using Markov chains and their applications.
       Biometrika 57.
    .. [2] Haario, Saksman and Tamminen (2001). An adaptive Metropolis algorithm. Bernoulli 7.
    """
    samples = []
    acceptances = []
    converged = True
    for stream in streams:
        walker = _Walker(problem, stream)
        states, acceptance = _run(walker, length)
        samples.append(thinned(states, kept))
        acceptances.append(acceptance)
        converged &= walker.chain.scorer.converged
    log_odds, boundaries = np.split(np.array(samples), [len(problem.start)], axis=2)
    return JointSamples(log_odds, boundaries, np.array(acceptances), converged)


def _run(walker: _Walker, length: int) -> tuple[list[Floats], float]:
    """Return a state for each step after warm-up, and the share of those steps that it accepted."""
    warm_up = warm_up_length(length)
    states: list[Floats] = []
    n_accepted = 0
    for t in range(length):
        move = walker.choose_move(t)
        accepted = walker.step(move, warm_up_power(t, warm_up))
        if t < warm_up:
            walker.adapt(move, accepted, ends_window(t, warm_up))
        else:
            n_accepted += accepted
            states.append(np.append(walker.prior.log_odds, walker.gamma))
    return states, n_accepted / len(states)


class _Prior:
    """The joint prior of the weights' log-odds and gamma, at one value of the log-odds."""

    def __init__(self, problem: JointProblem, log_odds: Floats) -> None:
        weights = weights_at(np.ones((1, 1)), log_odds[:, None])[0]
        variance = np.einsum("k,l,klij->ij", weights, weights, problem.covariance)
        self.log_odds = log_odds
        self.mean = problem.effects @ weights
        self.root = np.linalg.cholesky(variance + LEAST_BOUNDARY_VARIANCE * np.eye(len(variance)))
        # In log-odds, uniform weights have the density prod_k w_k.
        self.log_height = np.log(weights).sum() - np.log(np.diag(self.root)).sum()

    def log_density(self, gamma: Floats) -> float:
        """Return the log density at this boundary, up to a constant."""
        whitened = np.linalg.solve(self.root, gamma - self.mean)
        return float(self.log_height - np.sum(whitened**2) / 2)


class _Proposal(NamedTuple):
    """A proposed state, and the log of its Hastings correction."""

    prior: _Prior
    gamma: Floats
    log_correction: float  # minus infinity for a move that must be rejected


class _Walker:
    """One joint chain. It holds the weights and gamma, and a chain on gamma's direction."""

    def __init__(self, problem: JointProblem, stream: np.random.Generator) -> None:
        q = len(problem.first_boundary)
        self.problem = problem
        self.stream = stream
        self.prior = _Prior(problem, problem.start)
        self.gamma = problem.first_boundary.copy()
        self.gamma[0] += LEAST_BOUNDARY_VARIANCE  # a boundary of zero would have no direction
        self.chain = Chain(problem.boundary, self.gamma / np.linalg.norm(self.gamma))
        self.direction_tuning = Tuning(q)
        self.weight_tuning = Tuning(len(problem.start))
        # New weights need a new Cholesky factor, so they move in only one of this many cycles.
        self.n_cycles = max(1, q**2 // CHEAP_JOINT_TERMS**2)

    def choose_move(self, t: int) -> int:
        """Return the kind of move for step t."""
        cycle, position = divmod(t, len(_CYCLE))
        move = _CYCLE[position]
        if move in (_CARRY, _SLIDE) and cycle % self.n_cycles != 0:
            return _TURN
        return move

    def step(self, move: int, power: float) -> bool:
        """Make one Metropolis-Hastings move, and return whether it was accepted."""
        if move == _TURN:
            proposal = self._turn()
        elif move == _STRETCH:
            proposal = self._stretch()
        else:
            proposal = self._move_weights(move)
        needed = np.log(self.stream.random()) - proposal.log_correction
        needed += self.prior.log_density(self.gamma)
        needed -= proposal.prior.log_density(proposal.gamma)
        if move in (_TURN, _CARRY) and np.isfinite(needed):
            direction = proposal.gamma / np.linalg.norm(proposal.gamma)
            accepted = self.chain.advance(direction, needed / power)
        else:
            accepted = bool(needed <= 0)
        if accepted:
            self.prior = proposal.prior
            self.gamma = proposal.gamma
        return accepted

    def adapt(self, move: int, accepted: bool, closes_window: bool) -> None:
        """Learn from a step of warm-up."""
        if move == _TURN:
            self.direction_tuning.observe(self.chain.theta, SHAPED, accepted)
        else:
            self.weight_tuning.observe(self.prior.log_odds, move, accepted)
        if closes_window:
            self.direction_tuning.close_window()
            self.weight_tuning.close_window()

    def _normal_step(self, tuning: Tuning, move: int) -> tuple[Floats, Floats]:
        """Return a step of the tuned shape and scale, and the standard normal noise behind it."""
        noise = self.stream.standard_normal(len(tuning.root))
        scale = draw_scale(tuning.log_scales[move], self.stream)
        return scale * tuning.root @ noise, noise

    def _turn(self) -> _Proposal:
        """Propose a step in gamma. It needs a correction, as the way back has another scale."""
        step, noise = self._normal_step(self.direction_tuning, SHAPED)
        length = np.linalg.norm(self.gamma)
        turned = self.gamma + length * step
        ratio = length / np.linalg.norm(turned)
        log_correction = len(turned) * np.log(ratio) + noise @ noise * (1 - ratio**2) / 2
        return _Proposal(self.prior, turned, log_correction)

    def _stretch(self) -> _Proposal:
        """Propose gamma times a log-normal factor, whose Jacobian is that factor to the power q."""
        noise = self.stream.standard_normal()
        scale = draw_scale(self.weight_tuning.log_scales[_STRETCH], self.stream)
        stretched = self.gamma * np.exp(scale * noise)
        return _Proposal(self.prior, stretched, len(stretched) * scale * noise)

    def _move_weights(self, move: int) -> _Proposal:
        """Propose new weights. Gamma follows its prior mean: wholly, or only along its own ray."""
        gamma = self.gamma
        refused = _Proposal(self.prior, gamma, -np.inf)
        step, _ = self._normal_step(self.weight_tuning, move)
        log_odds = self.prior.log_odds + step
        if np.abs(log_odds).max() > LARGEST_LOG_ODDS:
            return refused
        moved = _Prior(self.problem, log_odds)
        shift = moved.mean - self.prior.mean
        if move == _CARRY:
            return _Proposal(moved, gamma + shift, 0.0)
        factor = 1 + gamma @ shift / np.linalg.norm(gamma) ** 2
        if factor <= 0:
            return refused
        # A shift along the ray scales the other q - 1 dimensions by the factor.
        return _Proposal(moved, gamma * factor, (len(gamma) - 1) * np.log(factor))
