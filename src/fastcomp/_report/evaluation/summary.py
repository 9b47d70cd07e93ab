"""An evaluation's summary, which opens with what there is to report, or why there is nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._report.blocks import Block, Document, caution_blocks
from fastcomp._report.evaluation import tables
from fastcomp._report.evaluation.tradeoff import rate_meaning, unchanged_sentence
from fastcomp._report.evaluation.values import PolicyValues
from fastcomp._report.evaluation.verdicts import compared_paragraphs, rule_paragraphs
from fastcomp._report.result import TableResult, printed, records
from fastcomp._report.weights import directions_sentence
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.cautions import Finding, series

ESTIMATORS = {"dr": "doubly robust", "ipw": "inverse-probability-weighted"}
_WITHHELD = (
    "The rule's weights are withheld, and so are its figures and the composite. The average "
    "effects and the trade-off need no weights."
)
_MORE = "There are further tables in tradeoff, by_risk, calibration, balance and sensitivity."


class Tables(NamedTuple):
    tradeoff: TableResult
    effects: TableResult
    subgroups: TableResult | None
    sensitivity: TableResult
    balance: TableResult


def stand_in_sentence(cohort: Cohort, members: Bools) -> str:
    """Return what the figures assume of those who received a barred arm, if any did."""
    count = np.count_nonzero(cohort.received_barred & members)
    if not count:
        return ""
    return (
        f"Those who kept to a contraindication stand in for the {count:,} who did not. The balance "
        "and the covariates' strengths leave out how those two groups differ, and so may "
        "understate the confounding."
    )


def contraindication_paragraph(cohort: Cohort, members: Bools) -> str:
    """Return what contraindications mean for the policies and the effects. It may be empty."""
    if cohort.allowed is None or cohort.allowed[members].all():
        return ""
    arms = cohort.schema.arms
    sentences = ["No policy but standard care gives a barred arm."]
    for arm, label in enumerate(arms):
        if barred := int((members & ~cohort.could_have(arm)).sum()):
            instead = repr(arms[1 - arm]) if len(arms) == 2 else "the learned rule's arm"
            sentences.append(
                f"The policy 'all {label}' is for all who may have it, and the other {barred:,} "
                f"get {instead}."
            )
    counts = [
        f"{(members & cohort.could_have(*pair)).sum():,} for {label}"
        for pair, label in cohort.schema.pairs.items()
    ]
    sentences.append(f"Effects are for those who could have had both arms: {series(counts)}.")
    return " ".join(sentences)


def describe_evaluation(value: PolicyValues, own: Tables, findings: Sequence[Finding]) -> Document:
    context = value._context
    narrowed = [finding for finding in findings if finding.code == "overlap_population"]
    others = [x for x in findings if x not in (*narrowed, context.withheld, context.no_overlap)]
    blocks: list[Block] = [finding.message for finding in narrowed]
    if context.no_overlap:
        blocks += ["No verdict is possible, for every figure is extrapolated.", context.no_overlap]
    if context.withheld:
        blocks += [_WITHHELD, context.withheld]
    has_verdict = not (context.no_overlap or context.withheld)
    if has_verdict:
        blocks += rule_paragraphs(value)
    if not context.no_overlap:
        blocks += compared_paragraphs(value)
    blocks[0] = f"{blocks[0]} {directions_sentence(value.outcome_names, context.signs)}"
    blocks.append("" if narrowed else context.who)
    if not context.no_overlap:
        blocks.append(
            f"{rate_meaning(value)} {unchanged_sentence(value, records(own.tradeoff))}".strip()
        )
    if context.withheld or context.rates_named:
        blocks.append(printed(own.tradeoff))
    if not context.no_overlap:
        sensitivity = tables.sensitivity_paragraph(value, records(own.sensitivity))
        blocks.append(f"{sensitivity} {context.stand_ins}".strip())
    blocks += [*caution_blocks(others, context.of_fit), printed(own.effects), *context.unseen]
    if own.subgroups:
        tests = "" if context.no_overlap else tables.subgroups_sentence(records(own.subgroups))
        blocks += [tests, printed(own.subgroups)]
    blocks.append(tables.policies_table(value))
    blocks.append(tables.calibration_paragraph(value) if has_verdict else "")
    blocks += [context.barred, tables.balance_sentence(value, records(own.balance)), context.how]
    blocks.append(_MORE)
    title = "External validation" if context.is_external else "Cross-fitted value"
    return Document(f"{title}: {ESTIMATORS[value.method]}", blocks)
