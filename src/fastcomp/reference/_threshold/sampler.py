"""Chains that tune themselves. Three moves take turns:

- shaped: a normal step, with the covariance seen during warm-up;
- ridge: stretch theta about a pivot, which barely moves the decision boundary;
- slopes: stretch the slopes alone, which crosses between near-constant and varying weights.

Warm-up starts from a flattened likelihood, and adapts each move's scale to its acceptance rate.
"""

from __future__ import annotations

import numpy as np

from fastcomp._engine.pivot import find_pivot
from fastcomp._engine.threshold_records import Plan
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import RIDGE, SHAPED, SLOPES, WARM_UP_TENTHS
from fastcomp.reference._threshold.chain import Chain
from fastcomp.reference._threshold.tuning import Tuning, ends_window, thinned, warm_up_power

MOVES = SHAPED, RIDGE, SHAPED, SLOPES, SHAPED, RIDGE, SHAPED, SHAPED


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


def plain_move(
    theta: Floats, move: int, noise: Floats, root: Floats, pivot: Floats, d: int
) -> tuple[Floats, float]:
    """The proposal, and the log of the move's Jacobian."""
    if move == SHAPED:
        return theta + root @ noise, 0.0
    if move == RIDGE:
        return pivot + (theta - pivot) * np.exp(noise), len(theta) * noise[0]
    slopes = np.arange(len(theta)) % d > 0
    return theta * np.exp(noise * slopes), slopes.sum() * noise[0]


def run_adaptive(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """The thinned states after warm-up, and the share of those steps that were accepted."""
    size, d = len(chain.theta), chain.problem.utility_design.shape[1]
    warm_up = plan.chain_length * WARM_UP_TENTHS // 10
    pivot = find_pivot(chain.problem, chain.theta[0]) if size == d else np.zeros(size)
    tuning, states, acceptances = Tuning(size), [], []
    for t in range(plan.chain_length):
        theta, move = chain.theta, MOVES[t % len(MOVES)] if d > 1 else SHAPED
        noise = stream.standard_normal(size if move == SHAPED else 1)
        noise *= tuning.scale(move, stream)
        proposal, log_jacobian = plain_move(theta, move, noise, tuning.root, pivot, d)
        needed = np.log(stream.random()) - log_jacobian
        accepted = bool(proposal @ proposal <= plan.radius**2)
        if accepted:
            needed += log_prior(theta.reshape(-1, d), plan) - log_prior(
                proposal.reshape(-1, d), plan
            )
            power = (plan.power if d > 1 else 1) * warm_up_power(t, warm_up)
            accepted = chain.advance(proposal, needed / power)
        if t < warm_up:
            tuning.observe(chain.theta, move, accepted)
            if ends_window(t, warm_up):
                tuning.close_window()
        else:
            states.append(chain.theta)
            acceptances.append(accepted)
    return thinned(states, plan.kept), float(np.mean(acceptances))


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
