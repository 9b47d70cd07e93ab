"""The sections of the report's page."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from fastcomp import plot
from fastcomp._data.encoding import Position
from fastcomp._policy.tree.records import Leaf, leaves
from fastcomp._report import tree as tree_words
from fastcomp._report.blocks import Block, Document, Record, Slider, Table, arm_text
from fastcomp._report.evaluation import tables, verdicts
from fastcomp._report.evaluation.tradeoff import (
    benefit_unit,
    percent,
    rate_meaning,
    rate_text,
    unchanged_sentence,
)
from fastcomp._report.result import printed, records
from fastcomp._report.weights import weights_table
from fastcomp._runtime.cautions import readable, series, with_ends
from fastcomp._runtime.evidence import CONFIDENCE
from fastcomp._simplify import Tree
from fastcomp.analysis import _answer
from fastcomp.analysis._figures import draw_fifths, drawn
from fastcomp.analysis._methods import methods_blocks
from fastcomp.analysis._study import Study
from fastcomp.analysis._trees import scope_of
from fastcomp.plot._evaluation import draw_frontier, draw_overlap, note_on

Blocks = Iterator[Block]
_NO_FIFTHS = "There are too few comparable patients to give effects by fifths of baseline risk."
_RISK_AXIS = "fifth of baseline risk, best to worst"


def _cautions(study: Study) -> Blocks:
    yield from map(_answer.for_sharing, study.findings)
    yield "" if study.findings else "No check failed. That does not show that the models are right."


def _patients(study: Study) -> Blocks:
    value, context = study.value, study.context
    yield from (study.flow, context.who, study.baseline)
    yield tables.balance_sentence(value, records(value.balance))
    if not context.randomised:
        caption = "Overlap: the estimated chances of the arms, among the patients who are compared."
        yield drawn(partial(draw_overlap, context=context), caption, (4.6, 3))
    yield study.outcomes


def _effects(study: Study) -> Blocks:
    value = study.value
    yield from (printed(value.effects), study.context.barred)
    has_fifths = any(np.isfinite(row["effect"]) for row in records(value.by_risk))
    yield printed(value.by_risk) if has_fifths else _NO_FIFTHS
    for name in value.outcome_names:
        rows = [row for row in records(value.by_risk) if row["outcome"] == name]
        if any(np.isfinite(row["effect"]) for row in rows):
            draw = partial(draw_fifths, rows=rows, xlabel=_RISK_AXIS, ylabel=f"effect on {name}")
            yield drawn(draw, f"Effects on {name} by baseline risk, with 95% intervals.")
    if value.subgroups:
        yield (
            "" if study.context.no_overlap else tables.subgroups_sentence(records(value.subgroups))
        )
        yield printed(value.subgroups)


def _rule(study: Study) -> Blocks:
    """The weights, the check of the model that they come from, and every policy's value."""
    value = study.value
    yield _answer.weights_sentence(study)
    if not study.context.withheld and study.fitted.settings.learns_weights:
        yield weights_table(study.fitted)
    if study.diagnosis:
        described = study.diagnosis._document().blocks
        yield described[0]
        yield next(block for block in described if isinstance(block, Table))  # of the models
    if study.has_verdict:
        yield from verdicts.rule_paragraphs(value)
    if not study.context.no_overlap:
        yield from verdicts.compared_paragraphs(value)
    yield tables.policies_table(value)


def _panel(study: Study, row: Record) -> Document:
    """Return one rate's rule, outcomes and tree."""
    value, rate = study.value, row["exchange rate"]
    shares = [f"{arm_text(arm)} to {percent(row[f'share on {arm}'])}" for arm in study.context.arms]
    words = (
        f"The best rule gives {series(shares)} of patients. In {benefit_unit(value)}, its net "
        f"benefit is {with_ends(row['net benefit'], row['low'], row['high'])} over standard care, "
        f"and {with_ends(row['lead'], row['lead low'], row['lead high'])} over the best single "
        f"arm, {arm_text(row['best single arm'])}."
    )
    means = [
        (
            name,
            with_ends(*(row[f"{x} {name}"] for x in ("mean", "low of", "high of"))),
            readable(care, 4),
        )
        for name, care in zip(value.outcome_names, value.outcomes[-1], strict=True)
    ]
    is_own = study.tree and rate == study.context.pricing.stated_rate
    tree = study.tree if study.tree and is_own else study.trees_by_rate[rate]
    table = Table("", ("mean", "under this rule", "standard care"), means)
    return Document(
        rate_text(rate), [words, table, "Its tree:", tree_words.drawing(tree), scope_of(tree)]
    )


def _slider(study: Study) -> Slider:
    rows = sorted(records(study.value.tradeoff), key=lambda row: row["exchange rate"])
    rates, pricing = np.array([row["exchange rate"] for row in rows]), study.context.pricing
    start = len(rows) // 2 if study.context.withheld else len(rows) - 1  # if the price is nothing
    if pricing.own_rate is not None:
        start = int(np.abs(rates - pricing.own_rate).argmin())
    priced = study.value.outcome_names[pricing.outcome]
    label = f"What one {priced} is worth in {benefit_unit(study.value)}:"
    return Slider(label, [_panel(study, row) for row in rows], start)


def _tradeoff(study: Study) -> Blocks:
    value, priced = study.value, study.context.pricing.outcome
    yield f"{rate_meaning(value)} {unchanged_sentence(value, records(value.tradeoff))}"
    if study.trees_by_rate:
        yield _slider(study)
        yield (
            "A rate's figures are those of its full rule, on held-out patients. Its tree is a "
            "summary of that rule, and is one leaf unless the rule leads the best single arm by a "
            "standard error. To test the tree for a rate, state that rate as the weights."
        )
    yield printed(value.tradeoff)
    yield drawn(lambda ax: plot.net_benefit(value, ax=ax), "Net benefit at each rate.")
    caption = "Acceptability: one less the one-sided p-value of the net benefit."
    yield drawn(lambda ax: plot.acceptability(value, ax=ax), caption)
    if len(value.outcome_names) == 2:
        pair = [priced, 1 - priced]
        frontier = partial(draw_frontier, evaluation=value, schema=study.fitted.schema, shown=pair)
        yield drawn(
            partial(frontier, level=CONFIDENCE, note=note_on(value)),
            "What each policy achieves.",
            (4.6, 5),
        )
        yield printed(value.cost_effectiveness(*map(Position, pair)))


def _tree(study: Study) -> Blocks:
    tree = study.tree
    if study.context.withheld:
        yield "Without weights there is no one tree. State them, or set a limit, to get one."
        return
    yield _answer.tree_sentence(study) if study.has_verdict else _answer.NO_VERDICT
    if tree is None:
        return
    yield tree_words.drawing(tree)
    if not isinstance(tree.root, Leaf):
        box = max(1.9, 0.9 + 0.08 * max(map(len, study.value.outcome_names)))  # inches
        height = 1.2 + tree.depth * (1 + 0.15 * len(study.value.outcome_names))
        size = box * max(len(list(leaves(tree.root))), 3), height
        caption = "The tree, with the mean outcomes that the models predict in each leaf."
        yield drawn(lambda ax: plot.tree(Tree(tree), ax=ax), caption, size)
    yield from (tree_words.limit_sentence(tree), tree_words.outcomes_table(tree))
    title = (
        "Each depth's gain over standard care on held-out patients, with its 95% interval. The "
        "shallowest that is within one standard error of the best is chosen."
    )
    lines = [
        (f"{depth}{' (chosen)' * (depth == tree.depth)}", with_ends(*gain), f"{shortfall:.1f}")
        for depth, _, gain, shortfall in study.depths
    ]
    yield Table(title, ("depth", "gain", "standard errors from the best"), lines)
    yield (
        f"The gains are in {verdicts.weighted_sum(study.value)}. Depth zero is one arm for all. "
        "The deeper trees were grown again without each fold, and so can differ from one that is "
        f"shown, which is grown on {tree.patients:,} patients."
    )
    yield from (x for x in tree_words.tree_findings(tree) if x.code == "unseen_value")


def _calibration(study: Study) -> Blocks:
    value = study.value
    if study.has_verdict:
        yield from (tables.calibration_paragraph(value), printed(value.calibration))
        rows = records(value.calibration)[: 5 * (len(study.context.arms) - 1)]
        labels = "fifth of predicted gain", "gain in the weighted sum"
        caption = "Predicted and estimated gains over the reference arm, with 95% intervals."
        yield drawn(lambda ax: draw_fifths(ax, rows, *labels), caption)
    means = "predicted baseline", "baseline"
    first_pair = next(iter(study.fitted.schema.pairs.values()))
    lines = [
        (x["outcome"], x["fifth"], *(readable(x[k], 4) for k in means))
        for x in records(value.by_risk)
        if x["arms"] == first_pair and not np.isnan(x["baseline"])
    ]
    title = (
        f"Each outcome's mean under {arm_text(study.context.arms[0])} by fifths of baseline risk, "
        "as it was predicted for held-out patients and as it is estimated from their outcomes."
    )
    yield (
        Table(title, ("outcome", "fifth", "predicted", "estimated"), lines) if lines else _NO_FIFTHS
    )


def _sensitivity(study: Study) -> Blocks:
    rows = records(study.value.sensitivity)
    yield f"{tables.sensitivity_paragraph(study.value, rows)} {study.context.stand_ins}".strip()
    if study.context.randomised:
        return

    def share(number: float) -> str:
        return "" if np.isnan(number) else f"{number:.1%}"

    lines = [
        (
            tables.estimate_name(row["outcome"], row["comparison"]),
            share(row["robustness"]),
            share(row["robustness of interval"]),
            row["strongest covariate"],
            share(row["its strength"]),
        )
        for row in rows
        if not np.isnan(row["estimate"])
    ]
    title = (
        "The share of the residual variation of both arm and outcome that an unmeasured confounder "
        "must explain, beside a measured one on the same scale."
    )
    headers = (
        "effect on",
        "to erase it",
        "to bring its interval to zero",
        "benchmark",
        "its strength",
    )
    yield Table(title, headers, lines)


def sections(study: Study) -> list[Document]:
    """Return the page's sections. Without weights, the trade-off comes first."""
    parts = {
        "Cautions": _cautions,
        "Patients": _patients,
        "Effects": _effects,
        "Weights and policies": _rule,
        "The trade-off": _tradeoff,
        "The tree": _tree,
        "Calibration": _calibration,
        "Sensitivity": _sensitivity,
    }
    body = [Document(title, list(part(study))) for title, part in parts.items()]
    body.insert(0, Document("Results paragraph", [_answer.results_paragraph(study)]))
    if study.context.withheld:
        body.sort(key=lambda section: section.title != "The trade-off")
    summary = Document("Summary", _answer.short_answer(study, on_page=True))
    return [summary, *body, Document("Methods", methods_blocks(study))]
