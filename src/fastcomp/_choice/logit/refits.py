"""The logit model's refits: reweight groups or patients at random, and fit everything again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastcomp._choice.logit.estimation import SLOPE_SPREADS, split_alpha, theta_ridge
from fastcomp._engine.interface import Engine, best_arms, load_engine
from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._engine.weights import user_weights
from fastcomp._outcomes.interface import OutcomeData, contrasts_of
from fastcomp._outcomes.models import OutcomeModels
from fastcomp._runtime.arrays import Floats, Ints, Streams, arm_probabilities


@dataclass(frozen=True)
class Reweighter:
    """Draws each patient's weight (n,) in a resample, and refits the means (n, arms, K)."""

    outcomes: OutcomeModels
    data: OutcomeData

    def __call__(self, groups: Ints, stream: np.random.Generator) -> tuple[Floats, Floats]:
        cohort, units = self.data.cohort, self.data.cohort.n_units
        if self.outcomes.takes_any_sample:
            mass = stream.standard_exponential(units)[groups] * cohort.mass
            drawn = replace(self.data, cohort=replace(cohort, weights=mass))
        else:
            counts = np.bincount(stream.integers(units, size=units), minlength=units)[groups]
            mass = counts * cohort.mass
            drawn = self.data.take(np.repeat(np.arange(len(counts)), counts))
            if len(np.unique(drawn.cohort.arms)) < cohort.n_arms:
                raise ValueError(
                    "A bootstrap draw left an arm empty. Merge or leave out the smallest arm."
                )
        return mass, self.outcomes.refit(drawn, stream).means(self.data.designs)


def refit_each(
    sample: LogitSample,
    spread_chances: Floats,
    reweighter: Reweighter | None,
    backend: str,
    streams: Streams,
    threads: int,
) -> LogitRefits:
    """Without a reweighter, the kernel does it all."""
    problem, engine = sample.problem, load_engine(backend)
    ridges, centres = np.zeros((2, len(streams), problem.size))
    if len(spread_chances):
        # Centring the prior on a draw from itself makes the refits show what it leaves uncertain.
        theta = slice(1, problem.leading)
        for draw, stream in enumerate(streams):
            ridges[draw] = theta_ridge(problem, stream.choice(SLOPE_SPREADS, p=spread_chances))
            centres[draw, theta] = stream.normal(0, ridges[draw, theta] ** -0.5)
    if reweighter is None:
        return engine.refit_logit_each(sample, ridges, centres, streams, threads)
    return _refit_in_turn(engine, sample, ridges, centres, streams, reweighter)


def _refit_in_turn(
    engine: Engine,
    sample: LogitSample,
    ridges: Floats,
    centres: Floats,
    streams: Streams,
    reweighter: Reweighter,
) -> LogitRefits:
    """The kernel's NumPy twin, which works around any outcome model."""
    out, problem = LogitRefits.empty(len(streams), sample), sample.problem
    n, size = sample.outcomes.shape
    for draw, stream in enumerate(streams):
        mass, means = reweighter(sample.groups, stream)
        contrasts = contrasts_of(means)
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
        under_rule = means[np.arange(n), sample.recommended]
        unscaled = user_weights(weights, sample.scales)
        value = shares @ (unscaled * sample.scales * under_rule).sum(axis=1)
        out.coefficients[draw], out.outcome_means[draw] = fit.coefficients, shares @ under_rule
        out.mean_weights[draw] = shares @ unscaled
        out.figures[draw] = value, shares @ chances[np.arange(n), best], fit.converged
        out.counts[:] += best == sample.recommended
    return out
