"""The refit bootstrap, one draw after another. It also serves custom outcome models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._backends import Engine, decision_values
from fastcomp._model import answer_samples, fit_accuracy, patient_weights, user_weights
from fastcomp._outcome_models import drop_rounding, least_squares
from fastcomp._records import Bools, Floats, Plan, Problem, Refits, World

# From arms and outcomes to the fitted means under each arm, (n, 2, K).
Refitter = Callable[[Bools, Floats, np.random.Generator], Floats]


def simulate(world: World, stream: np.random.Generator) -> tuple[Bools, Floats]:
    """New arms and outcomes. One sign for each patient keeps the outcomes correlated."""
    n = len(world.propensity)
    treated = stream.random(n) < world.propensity
    signs = np.where(stream.random(n) < 0.5, 1.0, -1.0)
    received = np.arange(n), treated.astype(np.intp)
    means, residuals = world.means[received], world.residuals[received]
    outcomes, surprises = np.empty_like(means), np.zeros_like(means)
    binary = world.levels[:, 0] < world.levels[:, 1]
    for k in np.argsort(~binary, kind="stable"):  # binary first, for the others lean on them
        mean, (low, high) = means[:, k] + surprises @ world.coupling[:, k], world.levels[k]
        if binary[k]:
            outcomes[:, k] = np.where(low + (high - low) * stream.random(n) < mean, high, low)
            surprises[:, k] = outcomes[:, k] - means[:, k]
        else:
            outcomes[:, k] = mean + signs * residuals[:, k]
    return treated, outcomes


def refit_each(
    engine: Engine,
    problem: Problem,
    plan: Plan,
    world: World,
    streams: Sequence[np.random.Generator],
    refitter: Refitter | None = None,
) -> Refits:
    out = Refits.empty(len(streams), problem, plan)
    for draw, stream in enumerate(streams):
        treated, outcomes = simulate(world, stream)
        if refitter is None:
            baseline, half = world.basis @ least_squares(world.basis, treated, outcomes)
        else:
            means = refitter(treated, outcomes, stream)
            baseline, half = means.mean(axis=1), (means[:, 1] - means[:, 0]) / 2
        drawn = replace(problem, contrasts=drop_rounding(2 * half), treated=treated)
        found = engine.search(drawn, plan, [stream] * plan.chains, 1)
        out.figure("converged")[draw] = found.converged
        out.samples[draw] = found.samples.reshape(out.samples.shape[1:])
        out.constant_weights[draw] = found.constant_weights
        if world.statistic_only:
            out.figure("statistic")[draw] = max(0.0, found.score - found.constant_score)
            continue
        weights = patient_weights(
            engine, problem.utility_design, answer_samples(found, plan), found.constant_weights, 1
        )
        treat = decision_values(weights, drawn.contrasts) >= 0
        fit = fit_accuracy(engine, drawn, treat == treated)
        unscaled = user_weights(weights, world.scales)
        chosen = baseline + np.where(treat[:, None], half, -half)
        value = (unscaled * world.scales * chosen).sum(axis=1)
        truth = np.where(treat, world.composite[:, 1], world.composite[:, 0])
        out.mean_weights[draw], out.beta[draw] = unscaled.mean(axis=0), fit.beta
        out.treat_counts[:] += treat
        out.figure("accuracy")[draw] = np.mean(treat == treated)
        out.figure("value_error")[draw] = np.mean(value - truth)
        out.figure("converged")[draw] *= fit.converged
        if world.constant_weights is not None:
            known = user_weights(world.constant_weights, world.scales) * world.scales
            out.figure("outcome_error")[draw] = np.mean(chosen @ known - truth)
            out.figure("shortfall")[draw] = engine.shortfall(drawn, world.constant_weights[0])
    return out
