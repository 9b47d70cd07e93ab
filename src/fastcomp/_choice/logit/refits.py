"""The logit model's refits: reweight groups or patients at random, and fit everything again.

This is Rubin's Bayesian bootstrap (Annals of Statistics 9, 1981). Each group, or each patient,
draws a standard exponential multiplier g, and the refit maximises

    sum_i g_i s_i log p_i(A_i)  -  (b - c) @ P @ (b - c) / 2

over the coefficients b, for sample weights s. Divided by their sum, the multipliers would be
Rubin's uniform Dirichlet weights. Maximising a likelihood under them is Newton and Raftery's
weighted likelihood bootstrap (JRSS B 56, 1994). No patient is ever left out, so a refit cannot lose
an arm or a rare level.

The second term is for patient-specific weights only. P is the precision of their prior, at a spread
drawn from its posterior, and the centre c is a draw from that prior. With c = 0, every refit would
be shrunk to the same point, and would look certain of just what the data leave open. Drawing c is
called randomised MAP, or randomise-then-optimise (Bardsley, Solonen, Haario and Laine, SIAM Journal
on Scientific Computing 36, 2014). It samples the posterior exactly in a linear normal model. Those
authors perturb the data with normal noise and correct the draws for non-linearity. Here the
multipliers perturb the data and nothing is corrected, so the draws are an approximation.

The contrasts in p are drawn afresh too. The outcome models are refitted under the same multipliers,
or else drawn independently from their normal approximation if they have one. A model that cannot
take fractional weights gets the ordinary bootstrap, whose g are the counts of a resample.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastcomp._choice.logit.estimation import arm_utilities, split_alpha, split_leading
from fastcomp._choice.logit.prior import draw_prior
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.interface import Engine, load_engine
from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._engine.weights import user_weights
from fastcomp._nuisance.outcomes.interface import contrasts_of
from fastcomp._nuisance.outcomes.mean_draws import Projection
from fastcomp._nuisance.outcomes.posterior import NormalDraws
from fastcomp._nuisance.outcomes.reweighting import Resample, Reweighter, multipliers
from fastcomp._runtime.arrays import Floats, Streams, arm_probabilities


def _resample_with(
    sample: LogitSample, normal: NormalDraws, coefficients: Floats, stream: np.random.Generator
) -> Resample:
    """Return a resample whose outcome models have these coefficients, drawn from `normal`."""
    sample_weights = multipliers(sample.groups, stream)
    if sample.problem.weights is not None:
        sample_weights *= sample.problem.weights
    return Resample(sample_weights, normal.means_at(sample.basis, coefficients))


def refit_each(
    sample: LogitSample,
    spread_probabilities: Floats,
    normal: NormalDraws | None,
    reweighter: Reweighter | None,
    projection: Projection | None,
    backend: str,
    streams: Streams,
    threads: int,
) -> LogitRefits:
    """Return one refit for each stream.

    The outcome models are drawn from `normal`, or refitted by `reweighter`, or by the kernel if
    neither is given. Each stream is used in one order by both backends: for the prior, then for
    `normal`, and then for the multipliers.
    """
    engine = load_engine(backend)
    ridges = np.zeros((len(streams), sample.problem.size))
    centres = np.zeros_like(ridges)
    if len(spread_probabilities):
        for draw, stream in enumerate(streams):
            ridges[draw], centres[draw] = draw_prior(sample.problem, spread_probabilities, stream)

    if reweighter is not None:
        resamples = (reweighter(sample.groups, stream) for stream in streams)
        return _refit_in_turn(engine, sample, ridges, centres, resamples, projection)
    if normal is None:
        return engine.refit_logit_each(sample, ridges, centres, None, streams, threads)

    redrawn = np.array([normal.draw(stream) for stream in streams])
    if backend == "compiled":
        return engine.refit_logit_each(sample, ridges, centres, redrawn, streams, threads)
    resamples = (
        _resample_with(sample, normal, coefficients, stream)
        for coefficients, stream in zip(redrawn, streams, strict=True)
    )
    refits = _refit_in_turn(engine, sample, ridges, centres, resamples, projection)
    refits.lines[:] = redrawn
    return refits


def _apply_refit(
    engine: Engine, sample: LogitSample, coefficients: Floats, contrasts: Floats
) -> tuple[Floats, Floats]:
    """Return the standardised weights (n, K) and arms' probabilities (n, arms) of one refit."""
    problem = sample.problem
    leading, habit = np.split(coefficients, [problem.leading])
    if problem.utility_design is None:
        kappa, shared = split_alpha(leading)
        if sample.stated is not None:
            shared = sample.stated
        weights = np.tile(shared, (len(contrasts), 1))
    else:
        kappa, theta = split_leading(leading, problem)
        weights = engine.mean_weights(problem.utility_design, theta[None], 1)
    habits = problem.habit_design @ habit.reshape(problem.n_arms - 1, -1).T
    utilities = habits + kappa * arm_utilities(contrasts, weights)
    return weights, arm_probabilities(utilities, problem.available)


def _refit_in_turn(
    engine: Engine,
    sample: LogitSample,
    ridges: Floats,
    centres: Floats,
    resamples: Iterable[Resample],
    projection: Projection | None,
) -> LogitRefits:
    """Return the refits to these resamples. It is the NumPy twin of kernels/_logit/refit.pyx.

    `ridges` and `centres` (draws, coefficients) give each refit's prior. `projection`, if given,
    turns a resample's means into coefficients that can be kept without the patients.
    """
    n_draws = len(ridges)
    refits = LogitRefits.empty(n_draws, sample, n_draws)
    patients = np.arange(len(sample.outcomes))
    for draw, (sample_weights, means) in enumerate(resamples):
        if projection is not None:
            refits.lines[draw], refits.leftover[draw] = projection(means)
        contrasts = contrasts_of(means)
        attributes = contrasts if sample.stated is None else contrasts @ sample.stated[:, None]
        problem = replace(sample.problem, attributes=attributes, weights=sample_weights)
        fit = engine.fit_logit(problem, ridges[draw], sample.start, 1, centres[draw])

        weights, probabilities = _apply_refit(engine, sample, fit.coefficients, contrasts)
        best = best_arms(weights, contrasts, sample.allowed)
        shares = sample_weights / sample_weights.sum()
        under_rule = means[patients, sample.recommended]
        in_user_units = user_weights(weights, sample.scales)
        value = shares @ (in_user_units * sample.scales * under_rule).sum(axis=1)
        accuracy = shares @ probabilities[patients, best]

        refits.coefficients[draw] = fit.coefficients
        refits.outcome_means[draw] = shares @ under_rule
        refits.mean_weights[draw] = shares @ in_user_units
        refits.figures[draw] = value, accuracy, fit.converged
        refits.counts[:] += best == sample.recommended
    return refits
