"""Blocks as plain text."""

from __future__ import annotations

import textwrap

from fastcomp._report.blocks import Block, Document, Lines, Table, cell_text, on_one_line
from fastcomp._runtime.cautions import Finding

_WIDTH = 96  # of printed prose


def _table(table: Table) -> str:
    lines = [list(map(on_one_line, table.headers))] * bool(table.headers)
    lines += [list(map(cell_text, row)) for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    left = [not table.headers or isinstance(value, str) for value in table.rows[0]]
    body = [
        "  ".join(
            cell.ljust(width) if flush else cell.rjust(width)
            for cell, width, flush in zip(line, widths, left, strict=True)
        )
        for line in lines
    ]
    return "\n".join(
        textwrap.wrap(on_one_line(table.title), _WIDTH) + [f"  {line}".rstrip() for line in body]
    )


def block_text(block: Block) -> str:
    if isinstance(block, Table):
        return _table(block)
    if isinstance(block, Lines):
        return "\n".join(map(on_one_line, block.lines))
    assert isinstance(block, str | Finding)  # the others are only on a page
    prose = f"Caution: {block.message}" if isinstance(block, Finding) else block
    return textwrap.fill(on_one_line(prose), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def as_text(document: Document) -> str:
    heading = f"{document.title}\n{'=' * len(document.title)}"
    return "\n\n".join([heading, *map(block_text, document.shown())])
