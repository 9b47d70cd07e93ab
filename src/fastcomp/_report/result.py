"""What every result shares: a summary, a data frame and its findings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from fastcomp._report.blocks import Block, Document, Table
from fastcomp._report.html import as_html
from fastcomp._report.text import as_text
from fastcomp._runtime.cautions import Finding


class Summary(str):
    """Text that a notebook shows as tables."""

    _document: Document

    @classmethod
    def of(cls, document: Document) -> Self:
        summary = cls(as_text(document))
        summary._document = document
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._document)


class Result(ABC):
    """Prints as its summary, and converts to a data frame."""

    @abstractmethod
    def _document(self) -> Document: ...

    @abstractmethod
    def _table(self) -> Table: ...

    def summary(self) -> Summary:
        """Describe the result in labelled tables, with any reason to doubt it.

        Returns
        -------
        str
            Text, which a notebook shows as tables.
        """
        return Summary.of(self._document())

    def to_frame(self, backend: str = "pandas") -> Any:
        """Give the main table as a data frame, which is the form to keep it in.

        Parameters
        ----------
        backend : {"pandas", "polars", "pyarrow"}, default "pandas"
            The library of the frame.

        Returns
        -------
        data frame
            The figures at full precision. If any is withheld, it is NaN, and a last column
            `withheld` has the code of the reason.
        """
        return self._table().frame(backend)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, repr=False, eq=False)
class TableResult(Result):
    """One table of figures, with its `findings`. `to_frame` gives it as a data frame."""

    _content: Table
    findings: tuple[Finding, ...] = ()
    _preface: str = ""  # what else a reader must know first, such as whom it is for
    _printed: Table | None = None  # the same figures, laid out for a reader

    def _table(self) -> Table:
        return self._content

    def _document(self) -> Document:
        table = printed(self)
        title, _, explanation = table.title.partition(". ")
        blocks: list[Block] = [self._preface, *self.findings, replace(table, title=explanation)]
        return Document(title, blocks)


def printed(result: TableResult) -> Table:
    """Return a table as a reader wants it."""
    return result._printed or result._content


def records(result: Result) -> list[dict[str, Any]]:
    """Return the rows that `to_frame` would give, without a library of frames."""
    return result._table().records
