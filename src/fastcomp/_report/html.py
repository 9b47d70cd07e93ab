"""Blocks as HTML. Every piece of text is escaped here, and nowhere else."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Any

from fastcomp._report.blocks import Block, Document, Lines, Table, cell_text, on_one_line
from fastcomp._runtime.cautions import Finding


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _row(cells: Iterable[Any], tag: str) -> str:
    return f"<tr>{''.join(_element(tag, cell_text(cell)) for cell in cells)}</tr>"


def _block(block: Block) -> str:
    if isinstance(block, Table):
        rows = [_row(block.headers, "th")] * bool(block.headers)
        rows += [_row(row, "td") for row in block.rows]
        return f"<table>{_element('caption', block.title)}{''.join(rows)}</table>"
    if isinstance(block, Lines):
        return _element("pre", "\n".join(map(on_one_line, block.lines)))
    if isinstance(block, Finding):
        return f"<p><strong>Caution:</strong> {escape(block.message)}</p>"
    return _element("p", block)


def as_html(document: Document) -> str:
    body = _element("h4", document.title) + "".join(map(_block, document.shown()))
    # MathJax, in its versions 2 and 3, would typeset whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
