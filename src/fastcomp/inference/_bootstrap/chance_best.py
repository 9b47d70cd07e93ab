"""The share of draws in which each arm is a patient's best.

    chance(a | x) = (1 / B) sum_b 1(a maximises sum_k w_bk(x) m_bk(x, a)),

where draw b has the weights w_b and the outcome models m_b. Under `LogitRule` with the pooled
model, the m_b come from their posterior, so this is a posterior probability. Otherwise it is a
bootstrap probability, which approximates the posterior one under a flat prior (Efron and
Tibshirani, "The problem of regions", Annals of Statistics 26, 1998).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._choice.interface import Draws
from fastcomp._engine.best_arm import best_arms_of_utilities, tie_breaking
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.mean_draws import MeanDraws
from fastcomp._policy.policy import Policy
from fastcomp._runtime.arrays import Floats, pick, softmax
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import ROUNDING


def _drawn_weights(policy: Policy, draws: Draws, X: Floats) -> Iterator[Floats]:
    """Yield each draw's standardised weights, as (K, n) or, if all patients share them, (K, 1)."""
    covariates = X[:, list(policy.utility_basis.columns)].T
    for mean, theta in zip(draws.parameters["weights"], draws.parameters["theta"], strict=True):
        if policy.constant:
            in_own_units = mean[:, None]
        else:
            log_odds = theta[:, :1] + theta[:, 1:] @ covariates
            in_own_units = softmax(np.pad(log_odds, ((0, 1), (0, 0))))
        standardised = in_own_units * policy.scales[:, None]
        yield standardised / standardised.sum(axis=0)


def share_best(policy: Policy, draws: Draws, means: MeanDraws, X: Floats, seed: int) -> Floats:
    """Return the share (n, arms) of the draws in which each arm is best, for encoded patients."""
    designs = Designs(X)
    fitted = np.ascontiguousarray(policy.outcomes.means(designs).T)
    shifts = means.shifts(means.basis.design(designs), streams(seed, "means", 1)[0])
    allowed = policy.allowed(X)
    wins = np.zeros(fitted.shape[1:])
    # Only the first draws' outcome models are kept.
    for shift, weights in zip(shifts, _drawn_weights(policy, draws, X), strict=False):
        utilities = np.sum((fitted + shift) * tie_breaking(weights)[:, None], axis=0)
        highest = pick(utilities.T, best_arms_of_utilities(utilities.T, allowed))
        tied = np.abs(utilities - highest) <= ROUNDING
        if allowed is not None:
            tied &= allowed.T
        wins += tied / tied.sum(axis=0)  # sharing a tie keeps the arms' order from deciding it
    return (wins / len(means)).T
