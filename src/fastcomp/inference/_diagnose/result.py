"""The result of `diagnose`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fastcomp._report.blocks import Document, Table
from fastcomp._report.result import Result
from fastcomp._runtime.cautions import Finding


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """The result of `diagnose`.

    Attributes
    ----------
    findings : tuple
        Reasons for doubt. Each has a stable `code`, and a `message` that says what to do next.
    figures : dict
        The figures behind them, by name. The summary explains each. Those that rest on withheld
        weights are NaN.

    Examples
    --------
    >>> data = fc.study.logit_clinicians(3000, "site").data  # the habit follows a covariate
    >>> diagnosis = fc.diagnose(fc.LogitRule().fit(*data), *data)
    >>> "other_grounds" in diagnosis.codes
    True
    """

    findings: tuple[Finding, ...]
    figures: dict[str, float]
    _meanings: dict[str, str]  # of each figure
    _withheld: Finding | None
    _described: Document

    @property
    def codes(self) -> list[str]:
        """The code of each finding."""
        return [finding.code for finding in self.findings]

    def _table(self) -> Table:
        rows = [(name, value, self._meanings[name]) for name, value in self.figures.items()]
        table = Table("", ("figure", "value", "meaning"), rows)
        return table.withholding(self._withheld, ["value"], lambda row: math.isnan(row["value"]))

    def _document(self) -> Document:
        return self._described
