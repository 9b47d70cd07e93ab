"""One table lists every caution, decides which of them warn, and writes the manual's page."""

import ast
import runpy
from pathlib import Path

import fastcomp as fc
from fastcomp._checks.table import CAUTIONS
from fastcomp._choice.models import CHOICE_MODELS

PACKAGE = Path(fc.__file__).parent


def codes_in_the_source():
    """The first argument of every Finding, and the codes of the choice models."""
    codes = {model.code for model in CHOICE_MODELS.values()}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_finding = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding"
            if is_finding:
                first = node.args[0]
                choices = (first.body, first.orelse) if isinstance(first, ast.IfExp) else (first,)
                codes |= {code.value for code in choices if isinstance(code, ast.Constant)}
    return codes


def test_the_table_lists_exactly_the_cautions_that_can_be_given():
    assert codes_in_the_source() == set(CAUTIONS)
    assert len(CAUTIONS) <= 55


def test_the_manual_has_the_current_table(root):
    writer = runpy.run_path(str(root / "docs" / "write_cautions.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()
