"""Uncertainty in the weights, accuracy, coefficients and recommendations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._data.checks import dropped_rows_note
from fastcomp._estimator import Rule
from fastcomp._runtime.threads import serial_blas
from fastcomp.inference._draws import Bootstrap
from fastcomp.inference._inputs import apply_rule, check_resampling, require_training_data

if TYPE_CHECKING:
    from concurrent.futures import Executor


def bootstrap(
    rule: Rule,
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
    resampling = check_resampling(method, n_draws, random_state, bandwidth, executor, progress)
    with serial_blas():
        analysis = apply_rule(rule, X, treatment, outcomes, n_jobs)
        fitted, cohort = rule._fitted, analysis.cohort
        require_training_data(fitted, cohort)
        draws = fitted.choice.resample(analysis, resampling)
    doubts = ("separation", "low_accuracy", "plain_model_better")
    inherited = [finding.message for finding in fitted.findings if finding.code in doubts]
    notes = (*dropped_rows_note(cohort), *draws.notes, *inherited)
    return Bootstrap.of(
        method, draws, fitted, np.flatnonzero(cohort.complete), cohort.n_dropped, notes
    )
