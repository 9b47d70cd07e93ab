"""The answer in words: a short form to print, and a paragraph for a paper's results."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastcomp._checks.table import CAUTIONS, Trait, has_trait
from fastcomp._policy.tree.records import Leaf, leaves
from fastcomp._report.blocks import Block, Record, arm_text
from fastcomp._report.evaluation import tables, verdicts
from fastcomp._report.evaluation.tradeoff import (
    benefit_unit,
    percent,
    printed_tradeoff,
    rate_meaning,
    rate_text,
    unchanged_sentence,
)
from fastcomp._report.evaluation.values import LEARNED_RULE, STANDARD_CARE
from fastcomp._report.result import printed, records
from fastcomp._report.text import block_text
from fastcomp._report.tree import drawing
from fastcomp._report.weights import directions_sentence, rate_sentence
from fastcomp._runtime.cautions import Finding, listing, merged, series, with_ends, with_named_ends
from fastcomp.analysis._study import Study
from fastcomp.analysis._trees import TREE, scope_of

MOST_WORDS = 400
_FEW_RATES = 5  # in the short form's table
_LONGEST_DOUBT = 45  # words
_ROUTINE = "small_cells", "filled_values", "dropped_columns"
NO_VERDICT = "No verdict is possible, for overlap fails and every figure is extrapolated."
_REASONS = {
    "weights_unidentified": "these data do not identify them",
    "negative_weight": "the choices point to a negative weight",
    "model_rejected": "the model of how clinicians choose does not fit",
}


def for_sharing(finding: Finding) -> Finding:
    """Return a caution in the terms of `analyze`, and without any patient's row."""
    if finding.code != "dominant_patients":
        return replace(
            finding, message=finding.message.replace("lower_is_better", "the directions")
        )
    message = re.sub(r"(?<=[:;] )row \d+ makes", "one makes", finding.message)
    return Finding(finding.code, message.replace("rows count from 0", "see influential_rows"))


def _outcomes_sentence(study: Study) -> str:
    """Return what any censored outcome measures, and which way each outcome is better."""
    schema = study.fitted.schema
    timed = [
        f"The outcome {name} is the {endpoint.text}."
        for k, name in enumerate(schema.outcomes)
        if (endpoint := schema.endpoint(k))
    ]
    return " ".join([*timed, directions_sentence(schema.outcomes, schema.signs)])


def weights_sentence(study: Study) -> str:
    """Return where the weights came from and what they are, or why there are none."""
    fitted, withheld = study.fitted, study.context.withheld
    if withheld:
        why = "the arms were randomised" if study.context.randomised else _REASONS[withheld.code]
        return f"Clinicians' weights are withheld, because {why}. So no one rule is advised."
    n_rates = len(fitted.schema.outcomes) - 1
    if fitted.settings.stated and n_rates > 1:
        return "The weights were stated."
    assert study.draws is not None
    ends = (
        [None] * n_rates
        if fitted.settings.stated
        else np.transpose(study.draws.interval("exchange rates")).tolist()
    )
    rates = " ".join(filter(None, (rate_sentence(fitted, k, ends[k]) for k in range(n_rates))))
    if fitted.settings.learns_weights:
        return f"The weights were learned from clinicians' choices. {rates}"
    return f"The limit is {study.context.limit}. {rates}" if fitted.settings.limit else rates


def rule_verdict(study: Study) -> str:
    """Return how the rule does against standard care, and against the best single arm."""
    value = study.value
    if not verdicts.is_supported(value, LEARNED_RULE):
        return "It cannot be judged, for hardly anyone received the arms that it gives."
    gain, low, high = value.difference(LEARNED_RULE, STANDARD_CARE)
    return (
        f"On {verdicts.weighted_sum(value)}, it {verdicts.verdict(low, high)} standard care, with "
        f"a net benefit of {with_named_ends(gain, low, high)}. It "
        f"{verdicts.against_best_arm(value, LEARNED_RULE)}"
    )


def tree_sentence(study: Study) -> str:
    tree = study.tree
    if tree is None:
        return "No shallow tree keeps the limit."
    if isinstance(tree.root, Leaf):
        return (
            "No tree that tells patients apart did clearly better on held-out patients than one "
            f"arm for all, which is {arm_text(tree.schema.arms[tree.root.arm])}. {scope_of(tree)}"
        ).strip()
    asked = dict.fromkeys(question.column for path, _ in leaves(tree.root) for question, _ in path)
    gain = with_ends(*study.value.difference(TREE, STANDARD_CARE))
    text = f"A tree on {series(list(asked))} has a net benefit of {gain} over standard care."
    return f"{text} {scope_of(tree)}".strip()


def _population_sentence(study: Study) -> str:
    """Return who the patients are, unless they are everyone."""
    who = study.context.who.partition(" The rule was learned from everyone.")[0]
    return who if study.context.among else ""


def _unseen_sentence(study: Study) -> str:
    """Return how much of each outcome is censored or missing, if any is."""
    training, schema = study.fitted.training, study.fitted.schema
    assert training.unseen is not None
    parts = [
        f"{schema.outcomes[k]} is {'censored' if schema.endpoint(k) else 'missing'} for "
        f"{percent(x)}"
        for k, x in enumerate(training.unseen @ training.received)
        if x
    ]
    return f"In the cohort, {series(parts)}." if parts else ""


def _for_whom(study: Study) -> str:
    training = study.fitted.training
    who = _population_sentence(study) or f"These figures are for {training.n:,} patients."
    if training.n_dropped:
        who += f" Another {training.n_dropped:,} rows were incomplete, and were left out."
    return f"{who} {_unseen_sentence(study)}".strip()


def _spread_out(rows: Sequence[Record], count: int) -> list[Record]:
    ordered = sorted(rows, key=lambda row: row["exchange rate"])
    return [ordered[j] for j in np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


def _urgency(finding: Finding) -> tuple[bool, bool]:
    """Put what undermines the weights or the verdict first, and what is routine last."""
    is_grave = has_trait(finding.code, Trait.BARS_VERDICT | Trait.ASSUMES_CHOICE)
    return not is_grave, finding.code in _ROUTINE


def _doubts(study: Study) -> list[Finding]:
    """Return each caution's first sentence or, if that would not serve, its meaning."""
    moot = Trait.VOIDS_WEIGHTS | Trait.ASSUMES_CHOICE if study.context.withheld else Trait.NONE
    short = []
    for finding in sorted(merged(study.findings), key=_urgency):
        if finding.code != "overlap_population" and not has_trait(finding.code, moot):
            first = re.split(r"(?<=\.) (?=[A-Z])", for_sharing(finding).message)[0]
            is_apt = finding.code != "small_cells" and len(first.split()) <= _LONGEST_DOUBT
            short.append(Finding(finding.code, first if is_apt else CAUTIONS[finding.code].meaning))
    return short


def _confounding(study: Study) -> str:
    context = study.context
    if context.randomised:
        lost = " Patients or outcomes that were lost could still bias it." * context.has_lost
        return f"The arms are taken to have been randomised with the chances given.{lost}"
    text = "No check can rule out an unmeasured confounder."
    gain, *effects = records(study.value.sensitivity)
    if study.has_verdict and gain["robustness of interval"] > 0:
        return f"{text} {tables.sensitivity_sentence(study.value, gain)}"
    return f"{text} {tables.fragile_sentence(study.value, effects)}".strip()


def _ranked_blocks(study: Study) -> Iterator[tuple[float, Block]]:
    """Yield the short form's blocks in order, each after its rank. The highest is the first to "
    "go."""
    value, context = study.value, study.context
    rates = records(value.tradeoff)
    yield 0, NO_VERDICT * bool(context.no_overlap)
    yield 1, f"{_outcomes_sentence(study)} {weights_sentence(study)}"
    if study.has_verdict:
        yield 3, verdicts.rule_changes(value)
        yield 2, verdicts.limit_verdict(value, LEARNED_RULE, "it")
        yield 1, rule_verdict(study)
        yield 4, tree_sentence(study)
        if study.tree and (study.tree.substitutes or not isinstance(study.tree.root, Leaf)):
            yield 5, drawing(study.tree)
        yield 7, unchanged_sentence(value, rates)
    elif not context.no_overlap:
        yield 2, f"{rate_meaning(value)} {unchanged_sentence(value, rates)}".strip()
        # With more outcomes, those rules leave some out, and the effects say more.
        table = printed_tradeoff(value, _spread_out(rates, _FEW_RATES), brief=True)
        yield 2 if len(value.outcome_names) == 2 else 9, table
    effects = printed(value.effects)
    against_reference = effects.rows[: (len(context.arms) - 1) * len(value.outcome_names)]
    yield 8 if study.has_verdict else 2.5, replace(effects, rows=against_reference)
    yield 1, _for_whom(study)
    yield 2, _confounding(study)
    yield 3, tables.balance_sentence(value, records(value.balance), if_poor=True)
    for place, doubt in enumerate(_doubts(study)):
        yield (3 if place < 2 else 6) + place / 100, doubt


def short_answer(study: Study, on_page: bool = False) -> list[Block]:
    """Return the answer, for whom it is, and what to doubt. The least needed goes if it is long."""
    ranked = [(rank, block) for rank, block in _ranked_blocks(study) if block]
    if on_page:
        return [block for _, block in ranked]
    codes = [block.code for _, block in ranked if isinstance(block, Finding)]
    closing = "The saved page has the rest. Cautions that are only there: {}."
    spare = MOST_WORDS - len(f"{study.title} = {closing} {listing(codes)}".split())
    kept = set()
    for place in sorted(range(len(ranked)), key=lambda place: ranked[place][0]):
        if (n_words := len(block_text(ranked[place][1]).split())) <= spare:
            kept.add(place)
            spare -= n_words
    blocks = [block for place, (_, block) in enumerate(ranked) if place in kept]
    unsaid = [x for x in codes if not any(getattr(block, "code", "") == x for block in blocks)]
    return [*blocks, closing.format(listing(unsaid)) if unsaid else closing.partition(" Caut")[0]]


def _cohort_sentence(study: Study) -> str:
    analysed = next(row for row in study.flow.rows if row[2])
    arms = [
        f"{arm_text(arm)} ({n})" for arm, n in zip(study.context.arms, analysed[2:], strict=True)
    ]
    verb = "were randomised to" if study.context.randomised else "received"
    text = f"We analysed {analysed[1]} of {study.flow.rows[0][1]} patients"
    if analysed[1] == study.flow.rows[0][1]:
        text = f"We analysed {analysed[1]} patients"
    return f"{text}, who {verb} {', '.join(arms[:-1])} or {arms[-1]}."


def _effect_sentences(study: Study) -> Iterator[str]:
    arms, rows = study.context.arms, records(study.value.effects)
    n_outcomes = len(study.value.outcome_names)
    for j, arm in enumerate(arms[1:]):
        changes = [
            f"{row['outcome']} by {(with_ends if j or k else with_named_ends)(*figures)}"
            for k, row in enumerate(rows[j * n_outcomes :][:n_outcomes])
            for figures in [(row["effect"], row["low"], row["high"])]
        ]
        yield f"Against {arm_text(arms[0])}, {arm_text(arm)} changed the mean of {series(changes)}."


def _rate_sentences(study: Study) -> Iterator[str]:
    value = study.value
    rows = records(value.tradeoff)
    yield rate_meaning(value)
    for row in _spread_out([x for x in rows if x["exchange rate"]] or rows, 3):
        arm = max(study.context.arms, key=lambda arm: row[f"share on {arm}"])
        yield (
            f"At a rate of {rate_text(row['exchange rate'])}, the best rule gives {arm_text(arm)} "
            f"to {percent(row[f'share on {arm}'])} of patients, and its net benefit over standard "
            f"care is {with_ends(row['net benefit'], row['low'], row['high'])} in "
            f"{benefit_unit(value)}, or "
            f"{with_ends(row['lead'], row['lead low'], row['lead high'])} over the best single arm."
        )


def results_paragraph(study: Study) -> str:
    value, context = study.value, study.context
    sentences = [
        _cohort_sentence(study),
        _unseen_sentence(study),
        _population_sentence(study),
    ]
    if not context.randomised:
        sentences.append(tables.balance_sentence(value, records(value.balance)))
    if context.no_overlap:
        return " ".join(filter(None, [*sentences, NO_VERDICT]))
    sentences += [
        _outcomes_sentence(study),
        *_effect_sentences(study),
    ]
    sentences.append(weights_sentence(study))
    if study.has_verdict:
        sentences += [
            verdicts.rule_changes(value),
            verdicts.limit_verdict(value, LEARNED_RULE, "it"),
        ]
        sentences += [rule_verdict(study), tree_sentence(study)]
    else:
        sentences += _rate_sentences(study)
    sentences += [unchanged_sentence(value, records(value.tradeoff)), _confounding(study)]
    return " ".join(filter(None, sentences))
