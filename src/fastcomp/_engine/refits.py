"""The refit bootstrap, one draw after another, around any way to refit the outcome models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._engine.interface import Engine, decision_values, fit_one
from fastcomp._engine.records import Generative, Plan, Problem, ProfileFit, Refits, SearchResult
from fastcomp._engine.weights import patient_weights, user_weights
from fastcomp._outcomes.linear import drop_rounding
from fastcomp._runtime.arrays import Bools, Floats

# From arms and outcomes to the fitted means under each arm, (n, 2, K).
Refitter = Callable[[Bools, Floats, np.random.Generator], Floats]


def answer_samples(estimate: SearchResult, plan: Plan) -> Floats:
    """The values of theta that the rule averages over."""
    samples = estimate.samples.reshape(-1, *estimate.samples.shape[2:])
    return samples if plan.average else samples[:1]


def fit_accuracy(engine: Engine, problem: Problem, agree: Bools) -> ProfileFit:
    """Unpenalised, unless that is separated and the search had a ridge."""
    fit = fit_one(engine, problem.accuracy_design, agree)
    if fit.separated and problem.ridge.any():
        return fit_one(engine, problem.accuracy_design, agree, problem.ridge)._replace(
            separated=True
        )
    return fit


def simulate(generative: Generative, stream: np.random.Generator) -> tuple[Bools, Floats]:
    """New arms and outcomes. One sign for each patient keeps the outcomes correlated."""
    n = len(generative.propensity)
    treated = stream.random(n) < generative.propensity
    signs = np.where(stream.random(n) < 0.5, 1.0, -1.0)
    received = np.arange(n), treated.astype(np.intp)
    means, residuals = generative.means[received], generative.residuals[received]
    outcomes, surprises = np.empty_like(means), np.zeros_like(means)
    binary = generative.levels[:, 0] < generative.levels[:, 1]
    for k in np.argsort(~binary, kind="stable"):  # binary first, for the others lean on them
        mean, (low, high) = (
            means[:, k] + surprises @ generative.coupling[:, k],
            generative.levels[k],
        )
        if binary[k]:
            outcomes[:, k] = np.where(low + (high - low) * stream.random(n) < mean, high, low)
            surprises[:, k] = outcomes[:, k] - means[:, k]
        else:
            outcomes[:, k] = mean + signs * residuals[:, k]
    return treated, outcomes


def refit_in_turn(
    engine: Engine,
    problem: Problem,
    plan: Plan,
    generative: Generative,
    streams: Sequence[np.random.Generator],
    refitter: Refitter,
) -> Refits:
    out = Refits.empty(len(streams), problem, plan)
    for draw, stream in enumerate(streams):
        treated, outcomes = simulate(generative, stream)
        means = refitter(treated, outcomes, stream)
        baseline, half = means.mean(axis=1), (means[:, 1] - means[:, 0]) / 2
        drawn = replace(problem, contrasts=drop_rounding(2 * half), treated=treated)
        found = engine.search(drawn, plan, [stream] * plan.chains, 1)
        out.figure("converged")[draw] = found.converged
        out.samples[draw] = found.samples.reshape(out.samples.shape[1:])
        out.constant_weights[draw] = found.constant_weights
        if generative.search_only:
            out.figure("statistic")[draw] = max(0.0, found.score - found.constant_score)
            continue
        weights = patient_weights(
            engine, problem.utility_design, answer_samples(found, plan), found.constant_weights, 1
        )
        treat = decision_values(weights, drawn.contrasts) >= 0
        fit = fit_accuracy(engine, drawn, treat == treated)
        unscaled = user_weights(weights, generative.scales)
        chosen = baseline + np.where(treat[:, None], half, -half)
        value = (unscaled * generative.scales * chosen).sum(axis=1)
        truth = np.where(treat, generative.composite[:, 1], generative.composite[:, 0])
        out.mean_weights[draw], out.beta[draw] = unscaled.mean(axis=0), fit.beta
        out.treat_counts[:] += treat
        out.figure("accuracy")[draw] = np.mean(treat == treated)
        out.figure("value_error")[draw] = np.mean(value - truth)
        out.figure("converged")[draw] *= fit.converged
        if generative.constant_weights is not None:
            known = user_weights(generative.constant_weights, generative.scales) * generative.scales
            out.figure("outcome_error")[draw] = np.mean(chosen @ known - truth)
            if generative.shortfalls:
                first = generative.constant_weights[0]
                out.figure("shortfall")[draw] = engine.shortfall(drawn, first)
    return out
