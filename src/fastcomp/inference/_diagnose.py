"""When to doubt a rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fastcomp._choice.findings import check_all
from fastcomp._estimator import Rule
from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.threads import serial_blas
from fastcomp.inference._inputs import apply_rule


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


def diagnose(rule: Rule, X: Any, treatment: Any, outcomes: Any) -> Diagnosis:
    """Check the rule's assumptions on these patients, and say in plain words what fails."""
    with serial_blas():
        findings, figures = check_all(apply_rule(rule, X, treatment, outcomes))
    return Diagnosis(tuple(findings), figures)
