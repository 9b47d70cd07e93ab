"""The logit model's bootstrap, one draw after another, around any way to refit the outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._engine.interface import Engine, best_arms
from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._engine.weights import user_weights
from fastcomp._outcomes.linear import drop_rounding
from fastcomp._runtime.arrays import Floats

# Draws each patient's weight in the resample, and gives it with the refitted means (n, arms, K).
Reweighter = Callable[[np.random.Generator], tuple[Floats, Floats]]


def arm_probabilities(utilities: Floats) -> Floats:
    """(n, arms), from each later arm's utility less the first's."""
    scores = np.vstack([np.zeros(len(utilities)), utilities.T])
    odds = np.exp(np.maximum(scores - scores.max(axis=0), -700))
    return (odds / odds.sum(axis=0)).T


def split_alpha(alpha: Floats) -> tuple[Floats, Floats]:
    """Decisiveness and weights, on the last axis. With no decisiveness the weights are equal."""
    total = alpha.sum(axis=-1, keepdims=True)
    return total[..., 0], np.where(
        total > 0, alpha / np.maximum(total, 1e-300), 1 / alpha.shape[-1]
    )


def refit_logit_in_turn(
    engine: Engine,
    sample: LogitSample,
    ridges: Floats,
    centres: Floats,
    streams: Sequence[np.random.Generator],
    reweighter: Reweighter,
) -> LogitRefits:
    out, problem = LogitRefits.empty(len(streams), sample), sample.problem
    n, size = sample.outcomes.shape
    for draw, stream in enumerate(streams):
        mass, means = reweighter(stream)
        contrasts = drop_rounding(means[:, 1:] - means[:, :1])
        attributes = contrasts if sample.stated is None else contrasts @ sample.stated[:, None]
        drawn = replace(problem, attributes=attributes, weights=mass)
        fit = engine.fit_logit(drawn, ridges[draw], sample.start, 1, centres[draw])
        leading, habit = np.split(fit.coefficients, [problem.leading])
        if problem.utility_design is None:
            kappa, shared = split_alpha(leading)
            weights = np.tile(shared if sample.stated is None else sample.stated, (n, 1))
        else:
            kappa, theta = leading[0], leading[1:].reshape(1, size - 1, -1)
            weights = engine.mean_weights(problem.utility_design, theta, 1)
        habits = problem.habit_design @ habit.reshape(problem.n_arms - 1, -1).T
        chances = arm_probabilities(habits + kappa * np.einsum("iak,ik->ia", contrasts, weights))
        best, shares = best_arms(weights, contrasts), mass / mass.sum()
        under_rule, unscaled = (
            means[np.arange(n), sample.recommended],
            user_weights(weights, sample.scales),
        )
        value = shares @ (unscaled * sample.scales * under_rule).sum(axis=1)
        out.coefficients[draw], out.outcome_means[draw] = fit.coefficients, shares @ under_rule
        out.mean_weights[draw] = shares @ unscaled
        out.figures[draw] = value, shares @ chances[np.arange(n), best], fit.converged
        out.agreeing[:] += best == sample.recommended
    return out
