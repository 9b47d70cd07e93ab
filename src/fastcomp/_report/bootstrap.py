"""What a bootstrap says."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._report.blocks import Block, Table, caution_blocks
from fastcomp._report.restrictions import unmet_sentence
from fastcomp._report.rule import why_no_clinicians
from fastcomp._report.weights import rate_sentence
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, figures_for

_USUAL_FIGURES = 4  # of a number in a table
_WITHHELD = "The weights are withheld, and so is every interval that rests on them."


def _left_out(fitted: FittedRule) -> set[str]:
    """Return the parameters that would tell a reader of this rule nothing."""
    names = {"exchange rates"}  # they have sentences
    if fitted.policy.constant:  # theta then only repeats the exchange rates
        names.add("theta")
    if fitted.settings.stated:  # they have no error
        names |= {"weights", "standardised weights"}
    if why_no_clinicians(fitted) or fitted.settings.limit:
        names |= {"accuracy", *fitted.choice.coefficients(fitted.schema)}
    if fitted.settings.limit:  # the weights are no one's preferences
        names.add("value")
    return names


def _told_apart(row: Sequence[Any]) -> Sequence[Any]:
    """Return a row whose last three are an estimate and its ends, as text if they need it."""
    figures = figures_for(row[-2:], _USUAL_FIGURES)
    if figures == _USUAL_FIGURES:
        return row
    return (*row[:-3], *(f"{number:.{figures}g}" for number in row[-3:]))


def _printed(fitted: FittedRule, table: Table) -> Block:
    hidden = _left_out(fitted)
    rows = [
        _told_apart(row) for row in table.rows if row[0] not in hidden and not np.isnan(row[-1])
    ]
    rows.sort(key=lambda row: row[0] != "standardised weights")
    title = f"{table.title}."
    if not fitted.settings.stated:
        title += " Standardised weights are for outcomes in standard deviations, and weights "
        title += "for their own units."
    if not fitted.policy.constant:
        title += " The first are the median patient's, and the second are means over patients."
    if "accuracy" not in hidden:
        title += " Accuracy is the chance of getting the recommended arm."
    return Table(title, table.headers, rows) if rows else ""


def interval_blocks(
    fitted: FittedRule,
    table: Table,
    level: float,
    drawn_weights: Floats,
    agreement: Floats,
    findings: Sequence[Finding],
) -> list[Block]:
    if "accuracy" in _left_out(fitted) or fitted.withheld:
        findings = [finding for finding in findings if finding.code != "noisy_coefficients"]
    if fitted.withheld:
        others = [finding for finding in findings if finding.code != fitted.withheld.code]
        return [_WITHHELD, fitted.withheld, *caution_blocks(others, fitted.findings)]
    rate_ends = [(low, high) for name, *_, low, high in table.rows if name == "exchange rates"]
    rates = [rate_sentence(fitted, k, ends, level) for k, ends in enumerate(rate_ends)]
    if bound := fitted.training.bound:
        rates.append(unmet_sentence(drawn_weights, bound))
    return [
        " ".join(filter(None, rates)),
        *caution_blocks(findings, fitted.findings),
        _printed(fitted, table),
        f"For {np.mean(agreement >= level):.0%} of patients, at least {100 * level:g}% of draws "
        "agree with the recommendation.",
        why_no_clinicians(fitted),
    ]
