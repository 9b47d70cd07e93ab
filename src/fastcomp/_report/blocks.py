"""What a result says, as blocks that `text` and `html` render."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fastcomp._checks.withholding import masked
from fastcomp._runtime.cautions import Finding, listing, merged

Record = dict[str, Any]  # a table's row, by its headers


def on_one_line(text: str) -> str:
    """Return text with a space for each line break or tab, as a spreadsheet's headers can have."""
    return " ".join(text.replace("\t", " ").splitlines())


def arm_text(label: Any) -> str:
    """Return an arm as a sentence names it, where a bare number would be taken for a figure."""
    return repr(label) if isinstance(label, str) else f"arm {label}"


def cell_text(value: Any) -> str:
    if isinstance(value, float):
        if math.isinf(value):
            return "unbounded"
        if 0.999 < value < 1 - 1e-13:  # a weight next to one must not print as one
            return f"{value:.{3 - int(math.log10(1 - value))}g}"
        if math.isnan(value):
            return ""
        return f"{value:.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return on_one_line(str(value))


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]  # empty for a list of facts
    rows: Sequence[Sequence[Any]]
    reasons: Sequence[str] = ()  # for each row, the code of a caution that withholds some of it

    @property
    def records(self) -> list[Record]:
        return [dict(zip(self.headers, row, strict=True)) for row in self.rows]

    def withholding(
        self,
        reason: Finding | None,
        columns: Sequence[str],
        where: Callable[[Record], bool] = lambda _: True,
    ) -> Table:
        """Return the table with NaN in these columns of some rows, and the reason beside them."""
        if reason is None:
            return self
        rows, reasons = [], []
        for record, earlier in zip(
            self.records, self.reasons or [""] * len(self.rows), strict=True
        ):
            hidden = columns if where(record) else ()
            rows.append([masked(x, reason) if name in hidden else x for name, x in record.items()])
            reasons.append(earlier or (reason.code if hidden else ""))
        return replace(self, rows=rows, reasons=reasons)

    def frame(self, backend: str) -> Any:
        import narwhals as nw

        columns = {name: [row[j] for row in self.rows] for j, name in enumerate(self.headers)}
        if any(self.reasons):
            columns["withheld"] = list(self.reasons)
        try:
            return nw.from_dict(columns, backend=backend).to_native()  # type: ignore[arg-type]
        except ImportError as error:
            raise ImportError(
                f"to_frame needs {backend}. Install it, or choose pandas, polars or pyarrow."
            ) from error


@dataclass(frozen=True)
class Lines:
    """Text whose line breaks and indents must stay."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Figure:
    """A picture, which only a page shows."""

    svg: bytes
    caption: str
    is_wide: bool = False


@dataclass(frozen=True)
class Slider:
    """Panels of which a page shows one at a time."""

    label: str
    panels: Sequence[Document]
    start: int


Block = str | Table | Lines | Finding | Figure | Slider  # a string is a paragraph


class Document(NamedTuple):
    """Blocks under a title."""

    title: str
    blocks: Sequence[Block]

    def shown(self) -> Iterator[Block]:
        """Yield the blocks that are not empty. Cautions with one code come as one, at the first."""
        cautions = merged(block for block in self.blocks if isinstance(block, Finding))
        waiting = {finding.code: finding for finding in cautions}
        for block in filter(None, self.blocks):
            if isinstance(block, Table) and not block.rows:
                continue
            if not isinstance(block, Finding):
                yield block
            elif block.code in waiting:
                yield waiting.pop(block.code)


def caution_blocks(findings: Sequence[Finding], of_fit: Sequence[Finding]) -> list[Block]:
    """Return a result's own cautions, and a pointer to those that the rule's summary prints."""
    blocks: list[Block] = [finding for finding in findings if finding not in of_fit]
    if codes := [finding.code for finding in findings if finding in of_fit]:
        blocks.append(f"The fit's cautions apply too ({listing(codes, 20)}): see rule.summary().")
    return blocks
