"""Reunite a fitted rule with its data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._cohort import Cohort, read_cohort
from fastcomp._fitted import Fitted
from fastcomp._options import Options
from fastcomp.rule import CompositeRule


def reunite(
    rule: CompositeRule, X: Any, treatment: Any, outcomes: Any, n_jobs: int | None = None
) -> tuple[Fitted, Options, Cohort]:
    if not isinstance(rule, CompositeRule):
        raise TypeError(f"The first argument must be a CompositeRule, not {type(rule).__name__}.")
    fitted = rule._fitted
    options = replace(fitted.options, n_jobs=rule.n_jobs if n_jobs is None else n_jobs)
    return fitted, options, read_cohort(X, treatment, outcomes, options, fitted.schema)


def require_training_data(fitted: Fitted, cohort: Cohort) -> None:
    sizes = np.repeat([np.abs(c).mean() for c in (*cohort.X.T, *cohort.outcomes.T)], 2)
    if (np.abs(cohort.moments() - fitted.moments) > 1e-6 * np.append(sizes, [1, 1])).any():
        raise ValueError(
            f"These {len(cohort.X)} patients are not the {fitted.n} that the rule was fitted on, "
            "or their values have changed. Pass the training data, or refit the rule on these."
        )
