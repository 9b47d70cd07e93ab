"""Read the data once for a fitted rule, and check what was asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fastcomp._checks.fit import check_all
from fastcomp._checks.patients import guard_sampling, same_patients
from fastcomp._checks.table import Trait, has_trait
from fastcomp._checks.withholding import reason_to_withhold
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Analysis
from fastcomp._choice.resampling import Resampling
from fastcomp._data.reading import UserData, read_cohort, read_tables
from fastcomp._data.tables import Columns
from fastcomp._estimator import Rule, fitted_state, refuse_sampling
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._runtime.arguments import one_of, whole_number
from fastcomp._runtime.cautions import Finding, warn, without_details
from fastcomp._runtime.limits import MAX_DRAWS
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.sharing import require_executor

if TYPE_CHECKING:
    from concurrent.futures import Executor


@dataclass(frozen=True)
class Applied:
    """A fitted rule with some patients, who may be new ones. Every analysis starts from this."""

    fitted: FittedRule
    analysis: Analysis
    tables: dict[str, Columns]  # as they were read, for further columns to be paired with
    is_own: bool  # whether these are the patients of the fit

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """The fit's findings if they still describe these patients, and otherwise new ones."""
        cohort, training = self.analysis.cohort, self.fitted.training
        newly_grouped = cohort.groups is not None and not training.sampling[1]
        same_rows = self.is_own and cohort.n_dropped == training.n_dropped
        if training.checked and same_rows and not newly_grouped:
            return self.fitted.findings
        return without_details(check_all(self.analysis))

    @property
    def withheld(self) -> Finding | None:
        """Why the weights are withheld, if they are. Only the fit's own patients decide that."""
        findings = self.findings if self.is_own else self.fitted.findings
        return self.fitted.withheld or reason_to_withhold(findings, self.fitted.settings)


def apply_rule(
    rule: Rule, data: UserData, n_jobs: int | None = None, sampling_matters: bool = True
) -> Applied:
    fitted = fitted_state(rule)
    refuse_sampling(type(fitted.choice), data.sample_weight, None)
    settings = replace(fitted.settings, n_jobs=rule.n_jobs if n_jobs is None else n_jobs)
    tables = read_tables(data, fitted.schema)
    cohort = read_cohort(tables, settings.missing, fitted.schema)
    is_own = same_patients(fitted, cohort)
    for finding in () if is_own else cohort.novelties:  # the fit reported its own
        warn(finding)
    if sampling_matters:
        guard_sampling(fitted, cohort)
    policy = replace(fitted.policy, outcomes=fitted.policy.outcomes.for_cohort(cohort))
    predictions = policy.predict(Designs.of(cohort), settings)
    of_search = tuple(each for each in fitted.findings if has_trait(each.code, Trait.OF_SEARCH))
    analysis = Analysis(cohort, settings, predictions, fitted.choice, of_search)
    return Applied(fitted, analysis, tables, is_own)


def check_resampling(
    method: str,
    n_draws: int,
    random_state: Any,
    bandwidth: float | None,
    executor: Executor | None,
    progress: bool | None,
) -> Resampling:
    """Check the arguments that `bootstrap` and `heterogeneity_test` share."""
    one_of("method", method, ("refit", "asymptotic"))
    if method == "asymptotic" and executor is not None:
        raise ValueError("executor is for refits. The asymptotic method runs locally: drop it.")
    if method != "asymptotic" and bandwidth is not None:
        raise ValueError('bandwidth is for method="asymptotic". Drop one of the two.')
    require_executor(executor)
    n_draws = whole_number("n_draws", n_draws, 1, MAX_DRAWS)
    return Resampling(method, n_draws, resolve_seed(random_state), bandwidth, executor, progress)
