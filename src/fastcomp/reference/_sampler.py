"""Chains that tune themselves. Three moves take turns:

- shaped: a normal step, with the covariance seen during warm-up;
- ridge: stretch theta about a pivot, which barely moves the decision boundary;
- slopes: stretch the slopes alone, which crosses between near-constant and varying weights.

Warm-up starts from a flattened likelihood, and adapts each move's scale to its acceptance rate.
"""

from __future__ import annotations

import numpy as np

from fastcomp._engine.records import Plan, Problem
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import (
    ADAPTATION_DELAY,
    ADAPTATION_GAIN,
    FIRST_LOG_SCALE,
    FIRST_POWER,
    LARGEST_LOG_SCALE,
    PIVOT_REACH,
    PIVOT_RIDGE,
    POWER_RISE,
    SCALE_JITTER,
    SHAPE_INERTIA,
    SHAPED_ACCEPTANCE,
    STRETCH_ACCEPTANCE,
    WARM_UP_TENTHS,
)
from fastcomp.reference._chain import Chain

SHAPED, RIDGE, SLOPES = range(3)
MOVES = SHAPED, RIDGE, SHAPED, SLOPES, SHAPED, RIDGE, SHAPED, SHAPED
TARGET_ACCEPTANCE = SHAPED_ACCEPTANCE, STRETCH_ACCEPTANCE, STRETCH_ACCEPTANCE


class Tuning:
    def __init__(self, size: int) -> None:
        self.log_scale = [FIRST_LOG_SCALE] * 3
        self.shape = np.eye(size) / size
        self.root = np.sqrt(self.shape)
        self.window: list[Floats] = []
        self.accepted = 0

    def observe(self, theta: Floats, move: int, accepted: bool) -> None:
        change = (
            (accepted - TARGET_ACCEPTANCE[move])
            * ADAPTATION_GAIN
            / np.sqrt(ADAPTATION_DELAY + len(self.window))
        )
        self.log_scale[move] = min(LARGEST_LOG_SCALE, self.log_scale[move] + change)
        self.window.append(theta)
        self.accepted += accepted and move == SHAPED

    def close_window(self) -> None:
        if self.accepted > 1:
            centred = self.window - np.mean(self.window, axis=0)
            scatter = centred.T @ centred
            trust = self.accepted / (self.accepted + SHAPE_INERTIA * len(scatter))
            self.shape += trust * (scatter / np.trace(scatter) - self.shape)
            self.root = np.linalg.cholesky(self.shape)
        self.window, self.accepted = [], 0


def log_prior(theta: Floats, plan: Plan) -> float:
    """Dirichlet weights for the mean patient, and normal slopes with an unknown spread.

    The spread, integrated out here, is close to log-uniform over `plan.spreads`.
    """
    if not plan.prior:
        return 0.0
    intercepts, slopes, (smallest, largest) = theta[:, 0], theta[:, 1:], plan.spreads
    uniform = intercepts.sum() - (len(theta) + 1) * np.log(1 + np.exp(intercepts).sum())
    if not slopes.size:
        return uniform
    squares = (slopes**2).sum()
    mixture = squares / largest**2 + slopes.size * np.log(squares + slopes.size * smallest**2)
    return plan.concentration * uniform - mixture / 2


def find_pivot(problem: Problem, centre: float) -> Floats:
    """The linear fit of the patients' thresholds t(x), mostly of those near `centre`.

    The boundary is x @ theta = t(x), so theta - pivot fixes it only up to a factor.
    """
    conflicted = np.sign(problem.contrasts).prod(axis=1) < 0
    design, sizes = problem.utility_design[conflicted], np.abs(problem.contrasts[conflicted])
    thresholds = np.clip(np.log(sizes[:, 1] / sizes[:, 0]), -PIVOT_REACH, PIVOT_REACH)
    weighted = design.T / (1 + (thresholds - centre) ** 2) ** 2
    return np.linalg.solve(
        weighted @ design + PIVOT_RIDGE * np.eye(len(weighted)), weighted @ thresholds
    )


def run_adaptive(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """The thinned states after warm-up, and the share of those steps that were accepted."""
    size, d = len(chain.theta), chain.problem.utility_design.shape[1]
    slopes, warm_up = np.arange(size) % d > 0, plan.chain_length * WARM_UP_TENTHS // 10
    pivot = find_pivot(chain.problem, chain.theta[0]) if size == d else np.zeros(size)
    tuning, states, acceptances = Tuning(size), [], []
    for t in range(plan.chain_length):
        theta, move = chain.theta, MOVES[t % len(MOVES)] if d > 1 else SHAPED
        noise = stream.standard_normal(size if move == SHAPED else 1)
        noise *= np.exp(tuning.log_scale[move] + SCALE_JITTER * (stream.random() - 0.5))
        if move == SHAPED:
            proposal, log_jacobian = theta + tuning.root @ noise, 0.0
        elif move == RIDGE:
            proposal, log_jacobian = pivot + (theta - pivot) * np.exp(noise), size * noise[0]
        else:
            proposal, log_jacobian = theta * np.exp(noise * slopes), slopes.sum() * noise[0]
        needed = np.log(stream.random()) - log_jacobian
        accepted = bool(proposal @ proposal <= plan.radius**2)
        if accepted:
            needed += log_prior(theta.reshape(-1, d), plan) - log_prior(
                proposal.reshape(-1, d), plan
            )
            power = (plan.power if d > 1 else 1) * min(
                1, FIRST_POWER + POWER_RISE * t / (warm_up + 1)
            )
            accepted = chain.advance(proposal, needed / power)
        if t < warm_up:
            tuning.observe(chain.theta, move, accepted)
            if t + 1 in (warm_up // 8, warm_up // 3, warm_up * 3 // 4):
                tuning.close_window()
        else:
            states.append(chain.theta)
            acceptances.append(accepted)
    kept = (np.arange(1, plan.kept + 1) * len(states) - 1) // plan.kept
    return np.array(states)[kept], float(np.mean(acceptances))


def sample(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """Posterior samples or the best state alone, and the acceptance rate."""
    if plan.step_size:
        accepted = 0
        for _ in range(plan.chain_length):
            proposal = chain.theta + plan.step_size * stream.standard_normal(len(chain.theta))
            accepted += chain.advance(proposal, np.log(stream.random()))
        return chain.best_theta[None], accepted / plan.chain_length
    states, acceptance = run_adaptive(chain, plan, stream)
    return states if plan.average else chain.best_theta[None], acceptance
