"""What a rule says of its outcome models: their kinds, their effects and their curves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._checks.table import bears_on_effects
from fastcomp._choice.fitted import FittedRule
from fastcomp._data.cohort import Schema
from fastcomp._nuisance.outcomes.models import specifications_by_outcome
from fastcomp._nuisance.outcomes.pooled.effects import RelativeEffect, outcome_text
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.pooled.regression import PooledFit
from fastcomp._report.blocks import Block, Table
from fastcomp._report.result import TableResult
from fastcomp._report.unseen import unseen_blocks
from fastcomp._runtime.cautions import readable, series, with_ends
from fastcomp._runtime.evidence import SIGNIFICANT, STRONG

_HEADERS = "outcome", "arms", "measure", "effect", "low", "high", "known", "pvalue_same_for_all"
_WHY_NOT_FLEXIBLE = {
    "pooled": " A search for curves would be too large here, so the default has straight lines.",
    "linear": " That is the default with these settings, whose method is defined on it.",
}


def _pooled_parts(fitted: FittedRule) -> Iterator[tuple[PooledOutcomes, Schema]]:
    for part, columns in fitted.policy.outcomes.with_columns():
        if isinstance(part.regression, PooledOutcomes):
            yield part.regression, part.regression_schema(fitted.schema.with_outcomes(columns))


def _effect_text(fit: PooledFit, effect: RelativeEffect) -> str:
    """Return the effect in words, with its interval unless it is exact."""
    figures = readable(effect.values[0]) if fit.exact else with_ends(*effect.figures)
    return f"{fit.response.measure} {figures}"


def _variation_text(fit: PooledFit, effect: RelativeEffect) -> str:
    """Return, in words, whether the effect differs between patients."""
    if fit.exact:
        return "no: the arm fixes it"
    if effect.known:
        return "taken as known"
    if effect.pvalue is None:
        return "not testable"
    if effect.pvalue < STRONG:
        return f"yes (p < {STRONG})"
    verdict = "yes" if effect.pvalue < SIGNIFICANT else "not significantly"
    return f"{verdict} (p = {effect.pvalue:.2g})"


def _effects_summary(fitted: FittedRule) -> Table:
    """Return the summary's table, with a row for each outcome or cause, and each later arm."""
    schema, parts = fitted.schema, list(_pooled_parts(fitted))
    has_curves = any(len(x.arms) < len(schema.arms) for part, _ in parts for x in part.terms)
    for_whom = (
        "averaged over the patients" if has_curves else "for a patient with average covariates"
    )
    if schema.contraindications:
        for_whom += " among those who could have had both"
    title = f"Effects. Each is against {schema.arms[0]!r}, {for_whom}, and has its 95% interval."
    rows, changing = [], []
    for part, own in parts:
        for name, fit, effects in zip(own.outcomes, part.fits, part.effects, strict=True):
            outcome = outcome_text(name, fit.response)
            changing += [outcome] * fit.response.stratified
            for arm, effect in zip(schema.arms[1:], effects, strict=True):
                size, variation = _effect_text(fit, effect), _variation_text(fit, effect)
                rows.append((outcome, fit.response.link, str(arm), size, variation))
    if any(link != "identity" for _, link, *_ in rows):
        title += (
            " Even where a ratio is the same for all, the difference that it makes depends on the "
            "patient's own risk or mean."
        )
    if any(schema.endpoints):
        title += " A hazard ratio is that of the outcome's event, up to the horizon."
    if changing:
        title += (
            f" For {series(changing)} it changes significantly with time, so the one shown is an "
            "average, and the rule gives each arm its own baseline hazard."
        )
    return Table(title, ["outcome", "link", "arm", "effect", "differs between patients"], rows)


def _curves_summary(parts: list[tuple[FlexibleOutcomes, Schema]]) -> Table:
    """Return the summary's list of curves."""
    title = (
        "Curves that the search found, on the scale of each link. They adjust the model, and are "
        "not causes. A knot's place is rough, one curve can take several lines, and a column can "
        "stand in for one like it. fastcomp.plot.curves draws them."
    )
    if capped := parts[0][0].capped:
        title += f" Values far beyond the rest count as being at a bound: {', '.join(capped)}."
    rows = []
    for part, schema in parts:
        for k, (name, fit) in enumerate(zip(schema.outcomes, part.fits, strict=True)):
            subject = outcome_text(name, fit.response) + " (its hazard)" * fit.response.hazard
            pairs = zip(part.terms, part.sentences, strict=True)
            own = [text for term, text in pairs if term.outcome == k and text]
            rows += [(f"{subject}: {text}",) for text in own or ["no curve was found"]]
    return Table(title, (), rows)


def _models_sentence(fitted: FittedRule) -> str:
    """Return which outcome models were fitted, and why if the default is not the usual one."""
    names, labels = fitted.schema.outcomes, fitted.policy.outcomes.labels
    text = f"Outcome model: {labels[0]}."
    if len(set(labels)) > 1:
        pairs = zip(names, labels, strict=True)
        text = f"Outcome models: {series([f'{label} for {name}' for name, label in pairs])}."
    settings = fitted.settings
    if all(each is not None for each in specifications_by_outcome(settings.outcome_model, names)):
        return text
    return text + _WHY_NOT_FLEXIBLE.get(settings.default_model, "")


def outcome_model_blocks(fitted: FittedRule) -> Iterator[Block]:
    """Yield the summary's part on the outcome models."""
    yield _models_sentence(fitted)
    yield from unseen_blocks(fitted.schema, fitted.training.unseen)
    if parts := list(_pooled_parts(fitted)):
        yield _effects_summary(fitted)
    if flexible := [(part, own) for part, own in parts if isinstance(part, FlexibleOutcomes)]:
        yield _curves_summary(flexible)


def effects_table(fitted: FittedRule) -> TableResult | None:
    """Return the outcome models' own effects, if they have any."""
    reference, *later_arms = fitted.schema.arms
    rows = []
    for part, schema in _pooled_parts(fitted):
        for name, fit, effects in zip(schema.outcomes, part.fits, part.effects, strict=True):
            outcome, measure = outcome_text(name, fit.response), fit.response.measure
            for arm, effect in zip(later_arms, effects, strict=True):
                pvalue = np.nan if effect.pvalue is None else effect.pvalue
                arms = f"{arm} against {reference}"
                rows.append((outcome, arms, measure, *effect.figures, effect.known, pvalue))
    title = (
        "The outcome models' effects, with 95% intervals. These effects compare patients who have "
        "the same covariates. For the risk ratio in a whole population, use evaluate."
    )
    doubts = tuple(finding for finding in fitted.findings if bears_on_effects(finding.code))
    return TableResult(Table(title, _HEADERS, rows), doubts) if rows else None
