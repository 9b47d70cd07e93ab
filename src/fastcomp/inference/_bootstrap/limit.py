"""Draws of the weights that a limit implies.

Each draw solves for the limit again, on its own outcome models and with the patients reweighted as
in the Bayesian bootstrap. Standard care's mean is that draw's too, at the arms received, so an
error that moves every arm alike moves the bound with it. The interval is the draws' percentiles.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis, Draws
from fastcomp._choice.intervals import DrawnIntervals
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.weights import log_odds, user_weights
from fastcomp._nuisance.outcomes.interface import contrasts_of
from fastcomp._nuisance.outcomes.mean_draws import MeanDraws
from fastcomp._policy.limit import limited_weights, other_weights
from fastcomp._policy.policy import user_theta
from fastcomp._runtime.arrays import pick
from fastcomp._runtime.seeds import streams


def with_limit_solved(analysis: Analysis, draws: Draws, outcomes: MeanDraws, seed: int) -> Draws:
    """Return the draws, which took the weights as stated, with those of each draw's own limit."""
    cohort = analysis.cohort
    predictions = analysis.predictions
    policy = predictions.policy
    bound = analysis.bound
    assert bound is not None
    k = bound.outcome
    others = other_weights(analysis.settings.limit, cohort.schema, policy.scales)
    fitted = predictions.means
    first_bound = bound.value * analysis.outcome_data.factors[k]
    fitted_care = cohort.mean(pick(fitted[..., k], cohort.arms))
    units = np.arange(len(fitted)) if cohort.groups is None else cohort.groups
    stream = streams(seed, "limit", 1)[0]

    weights = np.empty((len(outcomes), len(others)))
    n_agreeing = np.zeros(len(fitted))
    shifts = outcomes.shifts(analysis.outcome_design, streams(seed, "means", 1)[0])
    for draw, shift in enumerate(shifts):
        means = fitted + shift.T
        shares = cohort.shares * stream.standard_exponential(cohort.n_units)[units]
        shares /= shares.sum()
        own_bound = first_bound
        if bound.of_standard_care:
            own_bound += shares @ pick(means[..., k], cohort.arms) - fitted_care
        weights[draw] = limited_weights(others, k, own_bound, means, shares, cohort.allowed)
        arms = best_arms(weights[draw], contrasts_of(means), cohort.allowed)
        n_agreeing += arms == predictions.recommended

    of_weights = {
        "weights": user_weights(weights, policy.scales),
        "theta": user_theta(policy.utility_basis, log_odds(weights), policy.scales),
    }
    return replace(
        draws,
        parameters=draws.parameters | of_weights,
        agreement=n_agreeing / len(outcomes),
        weight_intervals=DrawnIntervals(policy.constant_weights, weights),
    )
