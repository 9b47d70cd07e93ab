"""Chains that tune themselves.

The prior makes the weights uniform on the simplex at the mean patient, and the slopes normal with
a standard deviation, `spread`, that is itself log-uniform. Three moves take turns:

- shaped: a normal step with the covariance seen during warm-up;
- round: a step in proportion to the spread, after which the spread is drawn afresh;
- stretch: slopes and spread grow or shrink together, which crosses the prior's funnel.

Each move's scale adapts in warm-up towards accepting a quarter, and is jittered at every step.
"""

from __future__ import annotations

import numpy as np

from fastcomp._records import Floats, Plan
from fastcomp.reference._chain import Chain

SHAPED, ROUND, STRETCH = range(3)


class Tuning:
    def __init__(self, size: int) -> None:
        self.log_scale = [-1.0, -1.0, -1.0]
        self.shape = np.eye(size) / size
        self.root = np.sqrt(self.shape)
        self.window: list[Floats] = []
        self.accepted = 0

    def observe(self, theta: Floats, move: int, accepted: bool) -> None:
        change = (accepted - 0.25) * 2 / np.sqrt(20 + len(self.window))
        self.log_scale[move] = min(2.0, self.log_scale[move] + change)
        self.window.append(theta)
        self.accepted += accepted

    def close_window(self) -> None:
        if self.accepted > 1:
            centred = self.window - np.mean(self.window, axis=0)
            scatter = centred.T @ centred
            trust = self.accepted / (self.accepted + 5 * len(scatter))
            self.shape += trust * (scatter / np.trace(scatter) - self.shape)
            self.root = np.linalg.cholesky(self.shape)
        self.window, self.accepted = [], 0


def intercept_prior(intercepts: Floats) -> float:
    return intercepts.sum() - (len(intercepts) + 1) * np.log(1 + np.exp(intercepts).sum())


def run_adaptive(chain: Chain, plan: Plan, stream: np.random.Generator) -> tuple[Floats, float]:
    """The thinned states after warm-up, and the share of those steps that were accepted."""
    size, (smallest, largest) = len(chain.theta), plan.spreads
    slopes = np.arange(size) % chain.problem.utility_design.shape[1] > 0
    warm_up, spread = plan.chain_length * 3 // 10, np.sqrt(smallest * largest)
    tuning, states, acceptances = Tuning(size), [], []
    for t in range(plan.chain_length):
        theta, new_spread = chain.theta, spread
        move = (SHAPED, ROUND, SHAPED, STRETCH)[t % 4] if plan.prior and slopes.any() else SHAPED
        noise = stream.standard_normal(1 if move == STRETCH else size)
        scale = np.exp(tuning.log_scale[move] + 3 * (stream.random() - 0.5))
        log_threshold = np.log(stream.random())
        if move == SHAPED:
            proposal = theta + scale * (tuning.root @ noise)
        elif move == ROUND:
            proposal = theta + scale * spread * noise
        else:
            stretch = np.exp(np.clip(scale * noise[0], -50, 50))
            proposal, new_spread = np.where(slopes, theta * stretch, theta), spread * stretch
        allowed = proposal @ proposal <= plan.radius**2 and smallest <= new_spread <= largest
        if allowed and plan.prior:
            log_threshold += intercept_prior(theta[~slopes]) - intercept_prior(proposal[~slopes])
            if move != STRETCH:  # there the Jacobian cancels the change in prior
                log_threshold += (proposal**2 - theta**2)[slopes].sum() / (2 * spread**2)
        accepted = bool(allowed) and chain.advance(proposal, log_threshold)
        if accepted:
            spread = new_spread
        if move == ROUND:
            squares = (chain.theta[slopes] ** 2).sum()
            new_spread = np.sqrt(squares / (2 * stream.standard_gamma(slopes.sum() / 2)))
            spread = new_spread if smallest <= new_spread <= largest else spread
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
