"""Blocks as HTML. The templates escape every piece of text."""

from __future__ import annotations

import base64
import re
from functools import cache
from typing import TYPE_CHECKING, Any

from fastcomp._report.blocks import Document, cell_text, on_one_line

if TYPE_CHECKING:
    from jinja2 import Environment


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
        one_line=on_one_line,
        base64=lambda content: base64.b64encode(content).decode(),
    )
    templates.tests["figures"] = lambda text: re.fullmatch(r"[-<>\d.,e+%() ]*( to .*\))?", text)
    return templates


def render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(content)


def as_html(document: Document) -> str:
    return render("summary.html", document=document)
