"""How the package says that something is in doubt. `_checks/table.py` lists every doubt."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastcomp._runtime.evidence import STRONG
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

STATE_THEM = "state the weights, as in utility={outcome: weight, ...}"


class FastcompWarning(UserWarning):
    """Something about the data or the fit that the numbers alone would hide.

    Its `code` is that of the finding.

    Examples
    --------
    >>> import warnings
    >>> data = fc.study.fixed_utility(200, rho=0.2).data  # these clinicians avoid the best arm
    >>> with warnings.catch_warnings(action="error", category=fc.FastcompWarning):
    ...     fc.CompositeRule("constant", method="maximum").fit(*data)
    Traceback (most recent call last):
    fastcomp...FastcompWarning: Only ... of patients received the recommended arm...
    """

    code = ""


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a result.

    Attributes
    ----------
    code : str
        A stable name, for programs.
    message : str
        What was found and what to do about it, for people.
    """

    code: str
    message: str
    # Rows and values, which only a warning gives. Nothing that outlives the call may keep them.
    detail: str = field(default="", repr=False, compare=False)


def without_details(findings: Sequence[Finding]) -> tuple[Finding, ...]:
    return tuple(Finding(finding.code, finding.message) for finding in findings)


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Return one finding for each code, which says what all of them did."""
    by_code: dict[str, list[Finding]] = {}
    for finding in findings:
        by_code.setdefault(finding.code, []).append(finding)
    return [
        Finding(
            code,
            " ".join(dict.fromkeys(finding.message for finding in own)),
            " ".join(finding.detail for finding in own if finding.detail),
        )
        for code, own in by_code.items()
    ]


def listing(items: Sequence[Any], limit: int = 6) -> str:
    return ", ".join(map(repr, items[:limit])) + (", ..." if len(items) > limit else "")


def series(items: Sequence[str]) -> str:
    """Return "a", "a and b", or "a, b and c"."""
    *leading, last = items
    return f"{', '.join(leading)} and {last}" if leading else last


def warn(finding: Finding) -> None:
    """Raise a finding as a warning, attributed to the nearest caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "fastcomp",
        "contextlib",
    ):
        frame, level = frame.f_back, level + 1
    warning = FastcompWarning(f"{finding.message} {finding.detail}".strip())
    warning.code = finding.code
    warnings.warn(warning, stacklevel=level)


def readable(number: float, figures: int = 3) -> str:
    """So many significant figures, as a person would write them."""
    if math.isinf(number):
        return "unbounded"
    rounded = f"{number:.{figures}g}"
    return f"{float(rounded):,.12g}" if 1e-5 <= abs(number) < 1e12 else rounded


def figures_for(numbers: Sequence[float], least: int = 3) -> int:
    """Return how many significant figures show the span of some numbers, to a tenth of it or so."""
    finite = [number for number in numbers if math.isfinite(number)] or [0]
    size, span = max(map(abs, finite)), max(finite) - min(finite)
    if span <= ACCUMULATED_ROUNDING * size:
        return least
    return max(least, math.floor(math.log10(size)) - math.floor(math.log10(span / 3)) + 1)


def with_ends(estimate: float, low: float, high: float, *, figures: int = 3) -> str:
    """Return an estimate with its interval, such as "1.2 (0.8 to 1.6)"."""
    if math.isnan(estimate):
        return "not estimable"
    figures = figures_for([low, high], figures)
    text = readable(estimate, figures)
    if math.isinf(low) and math.isinf(high):
        return f"{text} (unbounded)"
    return f"{text} ({readable(low, figures)} to {readable(high, figures)})"


def with_named_ends(estimate: float, low: float, high: float, *, figures: int = 3) -> str:
    """Return the same for a sentence, such as "1.2 (95% interval: 0.8 to 1.6)"."""
    return with_ends(estimate, low, high, figures=figures).replace("(", "(95% interval: ")


def pvalue_text(pvalue: float) -> str:
    """Return a p-value as journals print it."""
    if pvalue < STRONG:
        return f"< {STRONG}"
    return f"{pvalue:.3f}" if pvalue < 0.1 else f"{pvalue:.2f}"


def p_is(pvalue: float) -> str:
    """Return "p = 0.03" or "p < 0.001"."""
    return f"p {'' if pvalue < STRONG else '= '}{pvalue_text(pvalue)}"
