"""Blocks as HTML. The templates escape every piece of text."""

from __future__ import annotations

import base64
import re
from functools import cache
from typing import TYPE_CHECKING, Any

from fastcomp._report.blocks import Document, Table, cell_text, on_one_line

if TYPE_CHECKING:
    from jinja2 import Environment


def _pieces(value: Any) -> list[str]:
    """Return the parts of a cell between which a line may break. An interval is one part."""
    return re.findall(r"\(-?\d\S* to \S+|\S+", cell_text(value))


def _least_width(table: Table) -> int:
    """Return how many characters a table needs, with every line broken that may be."""
    columns = zip(*filter(None, [table.headers, *table.rows]), strict=True)
    return sum(
        1 + max((len(x) for cell in own for x in _pieces(cell)), default=0) for own in columns
    )


@cache
def _templates() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader("fastcomp._report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        kind=lambda block: type(block).__name__,
        cell=cell_text,
        pieces=_pieces,
        least_width=_least_width,
        one_line=on_one_line,
        base64=lambda content: base64.b64encode(content).decode(),
    )
    return templates


def render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(content)


def as_html(document: Document) -> str:
    return render("summary.html", document=document)
