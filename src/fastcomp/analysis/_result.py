"""The result of `analyze`."""

from __future__ import annotations

import os
from dataclasses import dataclass

from fastcomp._report.blocks import Document, Table
from fastcomp._report.html import render
from fastcomp._report.result import Result
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.files import write_text
from fastcomp._simplify import Tree
from fastcomp.analysis._answer import short_answer
from fastcomp.analysis._study import Study
from fastcomp.inference import Bootstrap, Evaluation
from fastcomp.rule import LogitRule


@dataclass(frozen=True, repr=False, eq=False)
class Report(Result):
    """The result of `analyze`. It prints in at most 400 words, and a notebook shows the whole page.

    Its `to_frame` has each policy's means. Share the saved page and not this object, for `value`
    and `draws` have figures for each patient.

    Attributes
    ----------
    rule : LogitRule or None
        The fitted rule. It is None if the weights are withheld, and so are the next two.
    tree : Tree or None
        Its tree, at the depth that was chosen. It is also None if no tree keeps the rule's limit.
    draws : Bootstrap or None
        The intervals of the weights, and the chance that each arm is a patient's best.
    value : Evaluation
        The cross-fitted figures. The tree's are those of the policy "tree".
    findings : tuple
        Every step's reasons for doubt. Each has a `code` and a `message`.

    Examples
    --------
    >>> outcomes = {"life_years": "higher", "cost": "lower"}
    >>> report = fc.analyze(fc.study.registry(1000), "treatment", ["severity", "egfr"], outcomes)
    >>> len(str(report).split()) <= 400
    True
    >>> report.save("report.html")
    """

    rule: LogitRule | None
    tree: Tree | None
    draws: Bootstrap | None
    value: Evaluation
    findings: tuple[Finding, ...]
    _study: Study

    def _document(self) -> Document:
        return Document(self._study.title, short_answer(self._study))

    def _table(self) -> Table:
        return self.value._table()

    def _page(self, framed: bool) -> str:
        from fastcomp.analysis._page import sections

        study = self._study
        return render("page.html", title=study.title, sections=sections(study), framed=framed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole report as one HTML file, which needs no network and has no patient rows.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, a file that was there is left as it was.

        Raises
        ------
        ImportError
            Without matplotlib, which is in the extra "plot".
        """
        write_text(self._page(framed=False), path)

    def _repr_html_(self) -> str:
        try:
            return render("framed.html", title=self._study.title, page=self._page(framed=True))
        except ImportError:  # the short answer needs no plots
            return super()._repr_html_()
