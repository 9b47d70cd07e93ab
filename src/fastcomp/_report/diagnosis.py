"""What a diagnosis says."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from fastcomp._choice.interface import Figure
from fastcomp._nuisance.outcomes.pooled.effects import BorrowedEffect
from fastcomp._report.blocks import Block, Document, Table
from fastcomp._runtime.cautions import Finding, pvalue_text, with_ends

PLAIN = "plain model"  # the propensity model, in the names of figures

# How the names of some figures start. These have tables of their own in the summary.
HELD_OUT = "held-out log-likelihood, "
KNOWN = "known "
COHORTS_OWN = "cohort's "
STATED_PVALUE = "stated weights p-value"

_STATED_STAND = (
    "The test does not reject the stated weights. That does not show that clinicians use them, for "
    "where the weights are not identified it rejects none. To see the range that their choices "
    'allow, fit utility="constant" and run bootstrap.'
)
_STATED_UNTESTED = (
    "The test of the stated weights gives no verdict, because it rests on a model of clinicians' "
    "choices that does not fit."
)
_PLAIN_UNDECIDED = (
    "Its lead is significant, but noisy effects predict choices badly even under the right model. "
    "So these data neither reject every model of how clinicians choose, nor show that one fits."
)
_HELD_TO_WEIGHTS = (
    "The other models were held to the rule's weights, which clinicians may not share."
)
_NOBODY_CHOSE = (
    "There is no strong evidence that anything about the patients predicts their arms. So these "
    "data do not show how anybody trades the outcomes, and the weights must be stated. If the arms "
    "were randomised, give evaluate their chances in propensity."
)


class Verdict(NamedTuple):
    """What the comparison of models showed."""

    chosen: bool  # something about the patients predicts their arms
    plain_is_best: bool  # the propensity model significantly beats every choice model
    learns_weights: bool


def _models_table(figures: dict[str, Figure]) -> Table:
    """Return each model's held-out log-likelihood, with the best first."""
    rows = [
        (name.removeprefix(HELD_OUT).replace(PLAIN, "propensity model"), figure.value)
        for name, figure in figures.items()
        if name.startswith(HELD_OUT)
    ]
    rows.sort(key=lambda row: -row[1])
    title = "How well each model predicts the arms of held-out patients; higher is better"
    return Table(title, ("model", "log-likelihood"), rows)


def _other_figures_table(figures: dict[str, Figure], chosen: bool) -> Table:
    """Return the figures that have no table of their own. Tests of choices need a chooser."""
    rows: list[Any] = []
    for name, (value, meaning) in figures.items():
        if name.endswith("p-value"):
            if chosen:
                rows.append((name, pvalue_text(value), meaning))
        elif not (name.startswith((HELD_OUT, KNOWN, COHORTS_OWN)) or math.isnan(value)):
            rows.append((name, value, meaning))
    return Table("", ("figure", "value", "meaning"), rows)


def _borrowed_table(borrowed: Sequence[BorrowedEffect]) -> Table:
    rows = [
        (each.label, with_ends(*each.stated), with_ends(*each.own), pvalue_text(each.pvalue))
        for each in borrowed
    ]
    title = "Known effects beside the cohort's own, with 95% intervals"
    return Table(title, ("effect", "known", "in the cohort", "p-value"), rows)


def describe_diagnosis(
    findings: Sequence[Finding],
    figures: dict[str, Figure],
    borrowed: Sequence[BorrowedEffect],
    verdict: Verdict,
) -> Document:
    models, codes = _models_table(figures), [finding.code for finding in findings]
    opening = _NOBODY_CHOSE
    closing = "Outside a trial, no check can rule out an unmeasured confounder."
    if verdict.chosen:
        opening = f"The {models.rows[0][0]} predicts the arms of held-out patients best."
        if verdict.plain_is_best and not verdict.learns_weights:
            opening += f" {_HELD_TO_WEIGHTS}"
        elif verdict.plain_is_best and "no_model_fits" not in codes:
            opening += f" {_PLAIN_UNDECIDED}"
        closing = "No check can rule out an unmeasured confounder."
    blocks: list[Block] = [opening, *findings, "" if findings else "No finding."]
    blocks += [models, _other_figures_table(figures, verdict.chosen)]
    if borrowed:
        blocks.append(_borrowed_table(borrowed))
    if verdict.chosen and STATED_PVALUE in figures and "stated_weights_differ" not in codes:
        blocks.append(_STATED_UNTESTED if "no_model_fits" in codes else _STATED_STAND)
    return Document("Diagnosis", [*blocks, closing])
