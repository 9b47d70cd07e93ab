"""Study results beside the paper's figures."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from fastcomp._report.tables import Result, Summary, Table, compose
from fastcomp.study._catalogue import STUDIES

# Method, then quantity: its mean, standard deviation and number of replications.
Cell = dict[str, dict[str, list[float]]]

_PAPER_REPLICATIONS = 500
_LEGEND = (
    "Each entry is: published / ours by the paper's method / ours by the default method. Those "
    "that do not apply are left out. Brackets hold Monte Carlo standard errors in units of the "
    "last digit. A star marks a difference from the published figure of more than three standard "
    "errors plus rounding."
)


@functools.cache
def _published() -> dict[str, Any]:
    return json.loads(files("fastcomp.study").joinpath("published.json").read_text())


def _paper_figure(study: str, cell: str, quantity: str) -> list[float]:
    """A mean and its standard deviation, a bare proportion, or nothing."""
    return _published().get(study, {}).get(cell, {}).get(quantity, [])


def _misses(published: list[float], mean: float, error: float) -> bool:
    if len(published) == 2:
        variance, rounding = published[1] ** 2, 0.005
    else:
        variance, rounding = published[0] * (1 - published[0]), 0.0005
    return (
        abs(mean - published[0])
        > 3 * math.sqrt(variance / _PAPER_REPLICATIONS + error**2) + rounding
    )


@dataclass(frozen=True, repr=False, eq=False)
class StudyResults(Result):
    """The result of `run`. `to_frame` has a row for each study, cell, quantity and method.

    Attributes
    ----------
    replications : int
        The number of cohorts simulated in each cell.

    Examples
    --------
    >>> results = fc.study.run(["fixed"], replications=2)
    >>> results.replications
    2
    >>> table = results.to_frame()
    """

    replications: int
    _cells: dict[tuple[str, str], Cell]

    def _ours(
        self, study: str, cell: str, quantity: str
    ) -> Iterator[tuple[str, float, float, int]]:
        for method in ("both", "paper", "default"):
            if figure := self._cells[study, cell].get(method, {}).get(quantity):
                yield method, figure[0], figure[1] / math.sqrt(figure[2]), int(figure[2])

    def _entry(self, study: str, cell: str, quantity: str) -> str:
        published = _paper_figure(study, cell, quantity)
        parts = [f"{published[0]:.{2 if len(published) == 2 else 3}f}"] if published else []
        for method, mean, error, _ in self._ours(study, cell, quantity):
            missed = method != "default" and bool(published) and _misses(published, mean, error)
            parts.append(f"{mean:.3f}({1000 * error:.0f}){'*' * missed}")
        return " / ".join(parts)

    def _table(self) -> Table:
        rows = [
            (study, cell, quantity, *ours, [*_paper_figure(study, cell, quantity), math.nan][0])
            for study, cell in self._cells
            for quantities in STUDIES[study].tables.values()
            for quantity in quantities
            for ours in self._ours(study, cell, quantity)
        ]
        headers = "study", "cell", "quantity", "method", "mean", "se", "replications", "published"
        return Table("", headers, rows)

    def _tables(self) -> Iterator[Table]:
        for name in dict.fromkeys(study for study, _ in self._cells):
            study = STUDIES[name]
            for title, quantities in study.tables.items():
                rows = [
                    [*map(str, factors.values()), *(self._entry(name, cell, q) for q in quantities)]
                    for cell, factors in study.cells.items()
                ]
                yield Table(f"{name}: {title}", [*study.factors, *quantities], rows)

    def summary(self) -> Summary:
        parts: list[Table | str] = [_LEGEND, *self._tables()]
        if refused := [row[6] for row in self._table().rows if row[6] < self.replications]:
            parts.append(
                "The asymptotic method refuses a degenerate boundary. Its figures are over the "
                f"replications that it accepts: at least {min(refused)} in every cell."
            )
        return compose(f"Simulation studies: {self.replications} replications", parts)
