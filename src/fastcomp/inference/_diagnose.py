"""When to doubt a rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fastcomp._display import Result, Summary, Table, compose
from fastcomp._findings import SEARCH_CODES, Finding, data_findings, model_findings
from fastcomp._model import Applied
from fastcomp._threads import serial_blas
from fastcomp.inference._inputs import reunite
from fastcomp.rule import CompositeRule


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """`findings`, each with a `code` and a `message`, and the `figures` behind them."""

    findings: tuple[Finding, ...]
    figures: dict[str, float]

    @property
    def codes(self) -> list[str]:
        return [finding.code for finding in self.findings]

    def _table(self) -> Table:
        return Table("", ("figure", "value"), list(self.figures.items()))

    def summary(self) -> Summary:
        messages = [f"Caution: {finding.message}" for finding in self.findings]
        untestable = "No check can show that all confounders were measured."
        return compose("Diagnosis", [self._table(), *(messages or ["No finding."]), untestable])


def diagnose(rule: CompositeRule, X: Any, treatment: Any, outcomes: Any) -> Diagnosis:
    """Check the rule's assumptions on these patients, and say in plain words what fails."""
    with serial_blas():
        fitted, options, cohort = reunite(rule, X, treatment, outcomes)
        applied = Applied.to(cohort.X, fitted.model, options)
        findings, figures = model_findings(cohort, applied, options)
        from_search = [finding for finding in fitted.findings if finding.code in SEARCH_CODES]
        return Diagnosis((*data_findings(cohort, applied), *from_search, *findings), figures)
