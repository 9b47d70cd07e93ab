"""Do the weights differ between patients?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._data.checks import dropped_rows_note
from fastcomp._estimator import Rule
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import serial_blas
from fastcomp.inference._inputs import apply_rule, check_resampling, require_training_data

if TYPE_CHECKING:
    from concurrent.futures import Executor


@dataclass(frozen=True, repr=False, eq=False)
class HeterogeneityTest(Result):
    """A small `pvalue` is evidence against constant weights. `draws` are under that null."""

    method: str
    statistic: float
    draws: Floats
    n_dropped: int
    notes: tuple[str, ...]

    @property
    def pvalue(self) -> float:
        return float(1 + np.sum(self.draws >= self.statistic - 1e-7)) / (1 + len(self.draws))

    def _table(self) -> Table:
        row = self.method, self.statistic, self.pvalue, len(self.draws)
        return Table("", ("method", "statistic", "pvalue", "draws"), [row])

    def summary(self) -> Summary:
        cautions = (f"Caution: {note}" for note in self.notes)
        return compose(
            "Test that all patients share one set of weights", [self._table(), *cautions]
        )


def heterogeneity_test(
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
) -> HeterogeneityTest:
    """Test constant weights against weights that depend on the rule's utility covariates.

    With "refit" the statistic is the gain in weakly penalised profile log-likelihood, calibrated
    by refitting under the constant model. With "asymptotic" it is the standard deviation of
    x @ theta over patients, against the paper's parametric bootstrap.
    """
    resampling = check_resampling(method, n_draws, random_state, bandwidth, executor, progress)
    with serial_blas():
        analysis = apply_rule(rule, X, treatment, outcomes, n_jobs)
        fitted, cohort = rule._fitted, analysis.cohort
        if fitted.policy.constant:
            raise ValueError(
                "This rule's weights are constant, so there is no alternative to test. "
                'Fit it with utility="covariates", or with a list of columns.'
            )
        if method == "asymptotic":
            require_training_data(fitted, cohort)
        null = fitted.choice.test_heterogeneity(analysis, resampling)
    notes = list(null.notes)
    if any(finding.code == "plain_model_better" for finding in fitted.findings):
        notes.append(
            "A plain logistic model of treatment fits better than the utility model, so a small "
            "p-value may reflect that misfit rather than differing preferences."
        )
    cautions = (*dropped_rows_note(cohort), *notes)
    return HeterogeneityTest(method, float(null.statistic), null.draws, cohort.n_dropped, cautions)
