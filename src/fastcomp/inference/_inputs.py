"""Bring a fitted rule together with data, and check what was asked for."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._choice.findings import SEARCH_CODES
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis
from fastcomp._choice.resampling import Resampling
from fastcomp._data.cohort import Cohort, read_cohort
from fastcomp._estimator import Rule
from fastcomp._outcomes.basis import Designs
from fastcomp._runtime.arguments import one_of, whole_number
from fastcomp._runtime.seeds import resolve_seed

if TYPE_CHECKING:
    from concurrent.futures import Executor


def fitted_state(rule: Rule) -> FittedRule:
    if not isinstance(rule, Rule):
        raise TypeError(f"The first argument must be a fitted rule, not {type(rule).__name__}.")
    return rule._fitted


def apply_rule(
    rule: Rule, X: Any, treatment: Any, outcomes: Any, n_jobs: int | None = None
) -> Analysis:
    fitted = fitted_state(rule)
    settings = replace(fitted.settings, n_jobs=rule.n_jobs if n_jobs is None else n_jobs)
    cohort = read_cohort(X, treatment, outcomes, settings.missing, schema=fitted.schema)
    predictions = fitted.policy.predict(Designs(cohort.X), settings)
    searched = tuple(finding for finding in fitted.findings if finding.code in SEARCH_CODES)
    return Analysis(cohort, settings, predictions, fitted.choice, searched)


def require_training_data(fitted: FittedRule, cohort: Cohort) -> None:
    sizes = np.repeat([np.abs(c).mean() for c in (*cohort.X.T, *cohort.outcomes.T)], 2)
    if (np.abs(cohort.moments() - fitted.training.moments) > 1e-6 * np.append(sizes, [1, 1])).any():
        raise ValueError(
            f"These {len(cohort.X)} patients are not the {fitted.training.n} that the rule was "
            "fitted on, or their values have changed. Pass the training data, or refit the rule."
        )


def check_resampling(
    method: str,
    n_draws: int,
    random_state: Any,
    bandwidth: float | None,
    executor: Executor | None,
    progress: bool | None,
) -> Resampling:
    one_of("method", method, ("refit", "asymptotic"))
    if method == "asymptotic" and executor is not None:
        raise ValueError("executor is for refits. The asymptotic method runs locally: drop it.")
    if method != "asymptotic" and bandwidth is not None:
        raise ValueError('bandwidth is for method="asymptotic". Drop one of the two.')
    n_draws, seed = whole_number("n_draws", n_draws, 1), resolve_seed(random_state)
    return Resampling(method, n_draws, seed, bandwidth, executor, progress)
