"""Draws and intervals for the paper's model, by refitting."""

from __future__ import annotations

from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis, Draws
from fastcomp._choice.intervals import PatientIntervals, SymmetricDraws, WeightIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._choice.threshold.inversion import Inversion
from fastcomp._choice.threshold.planning import make_plan, make_problem, refit_plan
from fastcomp._choice.threshold.refitting import convergence_note, run_refits
from fastcomp._choice.threshold.simulation import make_generative
from fastcomp._engine.interface import load_engine
from fastcomp._engine.weights import log_odds, user_theta
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.seeds import streams

_WEAKLY_IDENTIFIED = (
    "Theta is weakly identified, so intervals for it and for patient-specific weights are "
    "unreliable: in simulations they cover less often than stated, and far less when preferences "
    "vary strongly (see docs/inference.md)."
)


def _refitted_weights(backend: str, samples: Floats, design: Floats) -> Floats:
    return np.array([load_engine(backend).mean_weights(design, draw, 1) for draw in samples])


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    cohort, predictions, settings = analysis.cohort, analysis.predictions, analysis.settings
    policy, designs, n = predictions.policy, predictions.designs, len(cohort.X)
    utility, accuracy = policy.utility_basis, analysis.choice.accuracy_basis
    plan = refit_plan(make_plan(settings, designs, utility, policy.scales, accuracy.size))
    data = designs[utility], designs[accuracy], predictions.contrasts[:, 0], cohort.arms == 1
    problem = make_problem(*data, settings.method, plan.average)
    generative = make_generative(analysis, False)
    refits = run_refits(analysis, problem, plan, generative, resampling, "bootstrap")
    samples = refits.samples if plan.average else refits.samples[:, :1]
    theta = log_odds(refits.constant_weights) if policy.constant else samples.mean(axis=1)
    chosen = np.arange(n), predictions.recommended
    utilities = generative.composite[chosen]
    # Refits keep X, so the error of averaging over these patients is added.
    spreads = np.array([[analysis.choice.accuracy(designs).std()], [utilities.std()]]) / np.sqrt(n)
    noise = streams(resampling.seed, "folds", 1)[0].standard_normal((2, resampling.n_draws))
    sampling, share = spreads * noise, refits.treat_counts / resampling.n_draws
    intervals: WeightIntervals = PatientIntervals(
        partial(_refitted_weights, settings.backend, samples)
    )
    value_parts = None
    if generative.constant_weights is not None:
        shortfalls = refits.figure("shortfall")
        intervals = Inversion.of(settings.engine, problem, policy.constant_weights, shortfalls)
        errors = refits.figure("outcome_error") + sampling[1]
        value_parts = generative.means[chosen].mean(axis=0), errors
    elif policy.constant:
        intervals = SymmetricDraws(policy.constant_weights, refits.constant_weights)
    parameters = {
        "theta": user_theta(utility, theta, policy.scales),
        "beta": accuracy.to_user(refits.beta),
        "weights": refits.mean_weights,
        "accuracy": (refits.figure("accuracy") + sampling[0]).clip(0, 1),
        "value": utilities.mean() + refits.figure("value_error") + sampling[1],
    }
    agreement = np.where(predictions.recommended, share, 1 - share)
    notes = convergence_note(refits) + [_WEAKLY_IDENTIFIED] * (not policy.constant)
    return Draws(parameters, agreement, intervals, notes, float(utilities.mean()), value_parts)
