"""Study results beside the paper's figures."""

from __future__ import annotations

import functools
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

from fastcomp._report.blocks import Block, Document, Table
from fastcomp._report.result import Result
from fastcomp._runtime.cautions import Finding
from fastcomp.study._catalogue import STUDIES

# Method, then quantity: its mean, standard deviation and number of replications.
Cell = dict[str, dict[str, list[float]]]

_PAPER_REPLICATIONS = 500
_METHODS = {"paper": "paper's", "default": "default"}
_LEGEND = (
    "Each figure is a mean over the replications. A table's last row has the largest Monte Carlo "
    "standard error in each column. A star marks a published figure that differs from ours, by the "
    "paper's method, by more than three standard errors plus rounding."
)


class _Figure(NamedTuple):
    mean: float
    error: float
    replications: int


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
    findings : tuple
        Empty, for a study raises no cautions.

    Examples
    --------
    >>> results = fc.study.run(["fixed"], replications=2)
    >>> results.replications
    2
    >>> table = results.to_frame()
    """

    replications: int
    _cells: dict[tuple[str, str], Cell]
    findings: tuple[Finding, ...] = ()

    def _figure(self, study: str, cell: str, method: str, quantity: str) -> _Figure | None:
        if found := self._cells[study, cell].get(method, {}).get(quantity):
            mean, deviation, count = found
            return _Figure(mean, deviation / math.sqrt(count), int(count))
        return None

    def _ours(self, study: str, cell: str, method: str, quantity: str) -> _Figure | None:
        """Return a method's figure, or the one that no method changes."""
        own = self._figure(study, cell, method, quantity)
        return own or self._figure(study, cell, "both", quantity)

    def _published_entry(self, study: str, cell: str, quantity: str) -> str:
        published = _paper_figure(study, cell, quantity)
        if not published:
            return ""
        entry = f"{published[0]:.2f}" if len(published) == 2 else f"{published[0]:.3f}"
        ours = self._ours(study, cell, "paper", quantity)
        return f"{entry}*" if ours and _misses(published, ours.mean, ours.error) else entry

    def _rows(self, study: str, cell: str) -> Iterator[tuple[Any, ...]]:
        """Yield a cell's rows of the data frame."""
        for quantity in itertools.chain(*STUDIES[study].tables.values()):
            published = _paper_figure(study, cell, quantity)
            published_mean = published[0] if published else math.nan
            for method in ("both", *_METHODS):
                if figure := self._figure(study, cell, method, quantity):
                    yield study, cell, quantity, method, *figure, published_mean

    def _table(self) -> Table:
        rows = [row for study, cell in self._cells for row in self._rows(study, cell)]
        headers = "study", "cell", "quantity", "method", "mean", "se", "replications", "published"
        return Table("", headers, rows)

    def _comparison(self, name: str, title: str, quantities: Sequence[str]) -> Table:
        """Return a study's table, with a row for each cell and method."""
        study = STUDIES[name]
        rows = []
        errors: dict[str, list[float]] = {quantity: [] for quantity in quantities}
        for cell, factors in study.cells.items():
            levels = [str(level) for level in factors.values()]
            published = [self._published_entry(name, cell, quantity) for quantity in quantities]
            if any(published):
                rows.append([*levels, "published", *published])
            for method in _METHODS:
                row = [*levels, _METHODS[method]]
                for quantity in quantities:
                    figure = self._ours(name, cell, method, quantity)
                    row.append(f"{figure.mean:z.3f}" if figure else "")
                    if figure:
                        errors[quantity].append(figure.error)
                rows.append(row)
        labels = [*study.factors, "method"]
        largest = [f"{max(each):.3f}" if each else "" for each in errors.values()]
        rows.append(["standard error", *[""] * (len(labels) - 1), *largest])
        return Table(f"{name}: {title}", [*labels, *quantities], rows)

    def _tables(self) -> Iterator[Table]:
        for name in dict.fromkeys(study for study, _ in self._cells):
            for title, quantities in STUDIES[name].tables.items():
                yield self._comparison(name, title, quantities)

    def _fewest_accepted(self) -> int:
        """Return the fewest replications behind any figure by the paper's method."""
        by_paper = [cell.get("paper", {}) for cell in self._cells.values()]
        counts = [count for figures in by_paper for _, _, count in figures.values()]
        return int(min(counts, default=self.replications))

    def _document(self) -> Document:
        parts: list[Block] = [_LEGEND, *self._tables()]
        if (fewest := self._fewest_accepted()) < self.replications:
            parts.append(
                "The asymptotic method refuses a degenerate boundary. Its figures are over the "
                f"replications that it accepts: at least {fewest} in every cell."
            )
        return Document(f"Simulation studies: {self.replications} replications", parts)
