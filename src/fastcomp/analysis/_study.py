"""All that `analyze` found, from which the report is written."""

from __future__ import annotations

from dataclasses import dataclass

from fastcomp._choice.fitted import FittedRule
from fastcomp._policy.tree.records import FittedTree
from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import Context, context_of
from fastcomp._runtime.cautions import Finding, series
from fastcomp.analysis._trees import Depth
from fastcomp.inference import Bootstrap, Diagnosis, Evaluation


@dataclass(frozen=True)
class Study:
    treatment: str  # its column
    fitted: FittedRule
    value: Evaluation  # in a reader's units
    draws: Bootstrap | None
    diagnosis: Diagnosis | None
    tree: FittedTree | None
    depths: list[Depth]
    trees_by_rate: dict[float, FittedTree]
    flow: Table
    baseline: Table
    outcomes: Table
    settings: Table
    findings: tuple[Finding, ...]

    @property
    def context(self) -> Context:
        return context_of(self.value)

    @property
    def title(self) -> str:
        return f"Choosing {self.treatment}, for {series(self.value.outcome_names)}"

    @property
    def has_verdict(self) -> bool:
        return not (self.context.withheld or self.context.no_overlap)
