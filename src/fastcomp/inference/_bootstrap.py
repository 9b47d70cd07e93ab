"""Uncertainty in the weights, accuracy, coefficients and recommendations."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._backends import decision_values, load_engine
from fastcomp._cohort import Cohort
from fastcomp._findings import dropped_rows_note
from fastcomp._model import (
    Applied,
    Model,
    expit,
    log_odds,
    patient_weights,
    user_theta,
    user_weights,
)
from fastcomp._options import Options, resolve_seed, streams, whole_number
from fastcomp._planning import make_plan, make_problem, refit_plan
from fastcomp._records import Floats
from fastcomp._threads import serial_blas
from fastcomp.inference._asymptotic import UNRELIABLE, LimitDraws, check_method, limit_draws
from fastcomp.inference._draws import Bootstrap
from fastcomp.inference._inputs import require_training_data, reunite
from fastcomp.inference._intervals import Inversion
from fastcomp.inference._refitting import Refitting, convergence_note
from fastcomp.rule import CompositeRule

if TYPE_CHECKING:
    from concurrent.futures import Executor

_WEAKLY_IDENTIFIED = (
    "Theta is weakly identified, so intervals for it and for patient-specific weights are "
    "unreliable: in simulations they cover less often than stated, and far less when preferences "
    "vary strongly (see docs/inference.md)."
)


def _refitted_weights(backend: str, samples: Floats, design: Floats) -> Iterator[Floats]:
    return (load_engine(backend).mean_weights(design, draw, 1) for draw in samples)


def _shifted_weights(
    backend: str, model: Model, shifts: Floats, design: Floats
) -> Iterator[Floats]:
    """Each patient's estimated weight, moved on the log-odds scale by each draw."""
    weights = patient_weights(
        load_engine(backend), design, model.samples, model.constant_weights, 1
    )
    centre = log_odds(weights).ravel()
    for shift in shifts:
        first = expit(centre + design @ shift)
        yield np.column_stack([first, 1 - first])


def _by_refitting(
    cohort: Cohort,
    applied: Applied,
    options: Options,
    n_draws: int,
    seed: int,
    executor: Executor | None,
    progress: bool | None,
) -> dict[str, Any]:
    model, designs, n = applied.model, applied.designs, len(cohort.X)
    utility, accuracy = model.utility_basis, model.accuracy_basis
    plan = refit_plan(make_plan(options, designs, utility, model.scales, accuracy.size))
    data = designs[utility], designs[accuracy], applied.contrasts, cohort.treated
    problem = make_problem(*data, options.method, plan.average)
    job = Refitting.of(cohort, applied, options, problem, plan, seed)
    refits = job.run(n_draws, executor, progress)
    samples = refits.samples if plan.average else refits.samples[:, :1]
    theta = log_odds(refits.constant_weights) if model.constant else samples.mean(axis=1)
    utilities = np.where(applied.treat, job.world.composite[:, 1], job.world.composite[:, 0])
    # Refits keep X, so the error of averaging over these patients is added.
    spreads = np.array([[applied.accuracy.std()], [utilities.std()]]) / np.sqrt(n)
    sampling = spreads * streams(seed, "folds", 1)[0].standard_normal((2, n_draws))
    inversion = None
    if job.world.constant_weights is not None:
        chosen = job.world.means[np.arange(n), applied.treat.astype(np.intp)]
        inversion = Inversion(
            options.backend,
            problem,
            model.scales,
            user_weights(model.constant_weights, model.scales),
            refits.figure("shortfall"),
            chosen.mean(axis=0) * model.scales,
            refits.figure("outcome_error") + sampling[1],
        )
    share = refits.treat_counts / n_draws
    return {
        "theta": user_theta(utility, theta, model.scales),
        "beta": accuracy.to_user(refits.beta),
        "weights": refits.mean_weights,
        "accuracy": (refits.figure("accuracy") + sampling[0]).clip(0, 1),
        "value": utilities.mean() + refits.figure("value_error") + sampling[1],
        "agreement": np.where(applied.treat, share, 1 - share),
        "bandwidth": None,
        "notes": convergence_note(refits) + [_WEAKLY_IDENTIFIED] * (not model.constant),
        "_value": float(utilities.mean()),
        "_weight_draws": partial(_refitted_weights, options.backend, samples),
        "_inversion": inversion,
    }


def _from_limit(applied: Applied, options: Options, limit: LimitDraws) -> dict[str, Any]:
    model = applied.model
    weight_draws = partial(_shifted_weights, options.backend, model, limit.theta)
    theta, beta = model.theta + limit.theta[:, None], model.beta + limit.beta
    utility, accuracy = applied.designs[model.utility_basis], applied.designs[model.accuracy_basis]
    mean_weights, agreeing, treat = [], np.zeros(len(utility)), applied.treat
    for weights in weight_draws(utility):
        mean_weights.append(user_weights(weights, model.scales).mean(axis=0))
        agreeing += (decision_values(weights, applied.contrasts) >= 0) == treat
    return {
        "theta": user_theta(model.utility_basis, theta, model.scales),
        "beta": model.accuracy_basis.to_user(beta),
        "weights": np.array(mean_weights),
        "accuracy": np.array([expit(accuracy @ point).mean() for point in beta]),
        "value": None,
        "agreement": agreeing / len(theta),
        "bandwidth": limit.bandwidth,
        "notes": [UNRELIABLE],
        "_value": np.nan,
        "_weight_draws": weight_draws,
    }


def bootstrap(
    rule: CompositeRule,
    X: Any,
    treatment: Any,
    outcomes: Any,
    *,
    method: str = "refit",
    n_draws: int = 999,
    random_state: Any = 0,
    bandwidth: float | None = None,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Draws and intervals for a rule, given the data that it was fitted on.

    "refit" keeps X, draws arms and outcomes from the fitted model and refits everything.
    "asymptotic" is the paper's parametric bootstrap, with `bandwidth` in the units of
    `decision_function`. The result does not depend on `executor` or `n_jobs`.
    """
    asymptotic = check_method(method, bandwidth, executor)
    n_draws, seed = whole_number("n_draws", n_draws, 1), resolve_seed(random_state)
    with serial_blas():
        fitted, options, cohort = reunite(rule, X, treatment, outcomes, n_jobs)
        require_training_data(fitted, cohort)
        applied = Applied.to(cohort.X, fitted.model, options)
        if asymptotic:
            limit = limit_draws(cohort, applied, options, n_draws, seed, bandwidth, progress)
            parts = _from_limit(applied, options, limit)
        else:
            parts = _by_refitting(cohort, applied, options, n_draws, seed, executor, progress)
    doubts = ("separation", "low_accuracy", "plain_model_better")
    inherited = [finding.message for finding in fitted.findings if finding.code in doubts]
    parts["notes"] = (*dropped_rows_note(cohort), *parts["notes"], *inherited)
    rows = np.flatnonzero(cohort.complete)
    return Bootstrap(method, rows=rows, n_dropped=cohort.n_dropped, _fitted=fitted, **parts)
