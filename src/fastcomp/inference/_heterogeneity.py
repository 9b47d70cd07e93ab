"""Do the weights differ between patients?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcomp._backends import decision_values, fit_one, load_engine
from fastcomp._cohort import Cohort
from fastcomp._display import Result, Summary, Table, compose
from fastcomp._findings import dropped_rows_note
from fastcomp._model import Applied, Model, prepare
from fastcomp._options import Options, resolve_seed, streams, whole_number
from fastcomp._planning import heterogeneity_plan, make_problem
from fastcomp._records import Floats
from fastcomp._threads import serial_blas
from fastcomp.inference._asymptotic import UNRELIABLE, check_method, limit_draws
from fastcomp.inference._inputs import require_training_data, reunite
from fastcomp.inference._refitting import Refitting, convergence_note
from fastcomp.rule import CompositeRule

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


def _likelihood_ratio(cohort: Cohort, options: Options, seed: int) -> tuple[float, Refitting]:
    """The statistic, and the refits under the constant fit that calibrate it."""
    designs, outcomes, scales, utility, accuracy = prepare(cohort, options)
    engine, contrasts = load_engine(options.backend), outcomes.contrasts(designs)
    data = designs[utility], designs[accuracy], contrasts, cohort.treated
    problem = make_problem(*data, options.method, ridge=True)
    plan = heterogeneity_plan(options, (len(scales) - 1) * utility.size, len(contrasts))
    found = engine.search(problem, plan, streams(seed, "chains", 1), 1)
    weights = found.constant_weights
    agree = (decision_values(weights, contrasts) >= 0) == cohort.treated
    beta = fit_one(engine, problem.accuracy_design, agree, problem.ridge).beta
    null = Model(outcomes, scales, designs.basis([]), accuracy, found.samples[0], weights, beta)
    applied = Applied(null, designs, contrasts, np.tile(weights, (len(agree), 1)))
    job = Refitting.of(cohort, applied, options, problem, plan, seed, statistic_only=True)
    return max(0.0, found.score - found.constant_score), job


def heterogeneity_test(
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
) -> HeterogeneityTest:
    """Test constant weights against weights that depend on the rule's utility covariates.

    With "refit" the statistic is the gain in weakly penalised profile log-likelihood, calibrated
    by refitting under the constant model. With "asymptotic" it is the standard deviation of
    x @ theta over patients, against the paper's parametric bootstrap.
    """
    asymptotic = check_method(method, bandwidth, executor)
    n_draws, seed = whole_number("n_draws", n_draws, 1), resolve_seed(random_state)
    with serial_blas():
        fitted, options, cohort = reunite(rule, X, treatment, outcomes, n_jobs)
        if fitted.model.constant:
            raise ValueError(
                "This rule's weights are constant, so there is no alternative to test. "
                'Fit it with utility="covariates", or with a list of columns.'
            )
        if asymptotic:
            require_training_data(fitted, cohort)
            applied = Applied.to(cohort.X, fitted.model, options)
            limit = limit_draws(cohort, applied, options, n_draws, seed, bandwidth, progress)
            design = applied.designs[fitted.model.utility_basis]
            covariance, points = (
                np.cov(design.T, ddof=0),
                np.vstack([fitted.model.theta, limit.theta]),
            )
            spreads = np.sqrt(np.abs(np.sum(points @ covariance * points, axis=1)))
            statistic, draws, notes = spreads[0], spreads[1:], [UNRELIABLE]
        else:
            statistic, job = _likelihood_ratio(cohort, options, seed)
            refits = job.run(n_draws, executor, progress)
            draws, notes = refits.figure("statistic").copy(), convergence_note(refits)
    if any(finding.code == "plain_model_better" for finding in fitted.findings):
        notes.append(
            "A plain logistic model of treatment fits better than the utility model, so a small "
            "p-value may reflect that misfit rather than differing preferences."
        )
    cautions = (*dropped_rows_note(cohort), *notes)
    return HeterogeneityTest(method, float(statistic), draws, cohort.n_dropped, cautions)
