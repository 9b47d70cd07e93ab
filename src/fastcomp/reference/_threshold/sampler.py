"""Metropolis-Hastings chains on theta that tune themselves. Three moves take turns:

- shaped: a normal step, with the covariance seen during warm-up;
- ridge: stretch theta about a pivot, which barely moves the decision boundary;
- slopes: stretch the slopes alone, which crosses between near-constant and varying weights.

A stretch multiplies m coordinates by exp(z), for a normal z, so its Jacobian is exp(m z). Warm-up
starts from a tempered likelihood. tuning.py says how it adapts the moves, and chain.py how they are
accepted.
"""

from __future__ import annotations

import numpy as np

from fastcomp._engine.pivot import find_pivot
from fastcomp._engine.threshold_records import Plan, Problem
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import RIDGE, SHAPED, SLOPES
from fastcomp.reference._threshold.chain import Chain
from fastcomp.reference._threshold.tuning import (
    Tuning,
    draw_scale,
    ends_window,
    thinned,
    warm_up_length,
    warm_up_power,
)

_CYCLE = SHAPED, RIDGE, SHAPED, SLOPES, SHAPED, RIDGE, SHAPED, SHAPED


def _log_prior(theta: Floats, plan: Plan) -> float:
    """Return the log prior density of theta (K - 1, d), up to a constant.

    The intercepts give the mean patient's weights w, which are Dirichlet. In log-odds, that is the
    density prod_k w_k ** concentration. Without slopes the concentration is one.

    The m slopes, whose sum of squares is Q, have the density

        (Q + m * smallest ** 2) ** (-m / 2) * exp(-Q / (2 * largest ** 2)).

    Normal slopes with a shared, log-uniform standard deviation would have Q ** (-m / 2). The rest
    softly confines that standard deviation to `plan.spreads`.
    """
    if not plan.prior:
        return 0.0
    n_outcomes = len(theta) + 1
    intercepts = theta[:, 0]
    slopes = theta[:, 1:]
    sum_of_log_weights = intercepts.sum() - n_outcomes * np.log(1 + np.exp(intercepts).sum())
    if not slopes.size:
        return sum_of_log_weights
    smallest, largest = plan.spreads
    squares = (slopes**2).sum()
    penalty = squares / largest**2 + slopes.size * np.log(squares + slopes.size * smallest**2)
    return plan.concentration * sum_of_log_weights - penalty / 2


def likelihood_power(problem: Problem, plan: Plan) -> float:
    """Return the likelihood's power in the posterior, which is one for constant weights."""
    has_slopes = problem.utility_design.shape[1] > 1
    return plan.power if has_slopes else 1


def plain_move(
    theta: Floats, move: int, noise: Floats, root: Floats, pivot: Floats, d: int
) -> tuple[Floats, float]:
    """Return the proposal and the log of its Jacobian. A stretch takes one number as its noise."""
    if move == SHAPED:
        return theta + root @ noise, 0.0
    if move == RIDGE:
        return pivot + (theta - pivot) * np.exp(noise), len(theta) * noise[0]
    is_slope = np.arange(len(theta)) % d > 0
    return theta * np.exp(noise * is_slope), is_slope.sum() * noise[0]


def metropolis_hastings(
    chain: Chain,
    plan: Plan,
    proposal: Floats,
    log_correction: float,
    power: float,
    stream: np.random.Generator,
) -> bool:
    """Put a proposal to the chain, and return whether it was accepted."""
    needed = np.log(stream.random()) - log_correction
    inside = proposal @ proposal <= plan.radius**2
    if not inside:
        return False
    d = chain.problem.utility_design.shape[1]
    prior_before = _log_prior(chain.theta.reshape(-1, d), plan)
    prior_after = _log_prior(proposal.reshape(-1, d), plan)
    needed += prior_before - prior_after
    return chain.advance(proposal, needed / power)


def _run_adaptive(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """Return the thinned states after warm-up, and the share of those steps that were accepted."""
    n_coefficients = len(chain.theta)
    d = chain.problem.utility_design.shape[1]
    warm_up = warm_up_length(plan.chain_length)
    full_power = likelihood_power(chain.problem, plan)
    pivot = find_pivot(chain.problem, chain.theta[0])
    tuning = Tuning(n_coefficients)
    states = []
    acceptances = []
    for t in range(plan.chain_length):
        move = _CYCLE[t % len(_CYCLE)] if d > 1 else SHAPED
        noise = stream.standard_normal(n_coefficients if move == SHAPED else 1)
        noise *= draw_scale(tuning.log_scales[move], stream)
        proposal, log_jacobian = plain_move(chain.theta, move, noise, tuning.root, pivot, d)
        power = full_power * warm_up_power(t, warm_up)
        accepted = metropolis_hastings(chain, plan, proposal, log_jacobian, power, stream)
        if t < warm_up:
            tuning.observe(chain.theta, move, accepted)
            if ends_window(t, warm_up):
                tuning.close_window()
        else:
            states.append(chain.theta)
            acceptances.append(accepted)
    return thinned(states, plan.kept), float(np.mean(acceptances))


def _run_literal(chain: Chain, plan: Plan, stream: np.random.Generator) -> float:
    """Run the paper's Algorithm 2 as printed, and return the share of steps that it accepted."""
    n_accepted = 0
    for _ in range(plan.chain_length):
        proposal = chain.theta + plan.step_size * stream.standard_normal(len(chain.theta))
        n_accepted += chain.advance(proposal, np.log(stream.random()))
    return n_accepted / plan.chain_length


def sample(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """Return posterior samples or the best state alone, as rows, and the acceptance rate."""
    if plan.step_size:
        acceptance = _run_literal(chain, plan, stream)
        return chain.best_theta[None], acceptance
    states, acceptance = _run_adaptive(chain, plan, stream)
    if plan.average:
        return states, acceptance
    return chain.best_theta[None], acceptance
