"""What a fitted rule says about itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import Coefficients
from fastcomp._report.blocks import Block, Document, Table
from fastcomp._report.outcome_models import outcome_model_blocks
from fastcomp._report.restrictions import contraindication_sentences, limit_sentences
from fastcomp._report.weights import (
    directions_sentence,
    rate_sentence,
    rate_terms,
    reported,
    weights_table,
)
from fastcomp._runtime.cautions import Finding, series

_MOST_TERMS = 12  # a longer inequality tells a reader nothing
_SIMPLIFY = "Use predict for a patient's arm, and fastcomp.simplify for a tree that can be read."


def why_no_clinicians(fitted: FittedRule) -> str:
    """Return why a summary leaves out the model of how arms were chosen, if it does."""
    if fitted.like_a_trial:
        return (
            "As in a trial, there is no strong evidence that the covariates predict who received "
            "which arm. So the figures on how arms were chosen are left out here. The "
            "rule's to_frame has them."
        )
    if fitted.settings.asks_about_clinicians:
        return ""
    return (
        "The rule does not rest on how clinicians choose, so that model is left out here. The "
        "rule's summary(clinicians=True) shows it, and diagnose tests it."
    )


def _formula(fitted: FittedRule) -> str:
    policy, arms = fitted.policy, fitted.schema.arms
    title = "Rule, among the arms that are not barred" if policy.contraindications else "Rule"
    if len(arms) > 2:
        return f"{title}: give the arm whose weighted sum of outcomes is best. {_SIMPLIFY}"
    lines = policy.outcomes.lines()
    if not (policy.constant and lines) or lines.basis.size > _MOST_TERMS:
        return (
            f"{title}: give {arms[1]!r} where the weighted sum of its effects is zero or more, "
            f"otherwise {arms[0]!r}. {_SIMPLIFY}"
        )
    basis = lines.basis
    coefficients = basis.to_user(lines.coefficients[0] @ (fitted.training.weights * policy.scales))
    formula = f"{coefficients[0]:.6g}" + "".join(
        f" {'-' if value < 0 else '+'} {abs(value):.6g}*{term}"
        for value, term in zip(
            coefficients[1:], fitted.schema.terms(basis.columns)[1:], strict=True
        )
        if value
    )
    return f"{title}: give {arms[1]!r} if {formula} >= 0, otherwise {arms[0]!r}."


def coefficients(fitted: FittedRule) -> dict[str, Coefficients]:
    """Theta, and the choice model's own."""
    title = (
        f"Theta: log-odds of weight against {fitted.schema.outcomes[-1]}, in the outcomes' own "
        "units"
    )
    theta = (
        np.reshape(reported(fitted.theta), fitted.theta.shape)
        if fitted.policy.constant
        else fitted.theta
    )
    return {
        "theta": Coefficients(title, fitted.theta_terms, theta),
        **fitted.choice.coefficients(fitted.schema),
    }


def _facts(fitted: FittedRule) -> list[tuple[str, str]]:
    training, arms = fitted.training, fitted.schema.arms
    accuracy = f"{training.accuracy:.3f}"
    if fitted.schema.contraindications:
        accuracy += " (with those who had no choice)"
    else:
        commonest = arms[training.received.argmax()]
        accuracy += f" (giving everyone {commonest!r} would match {training.received.max():.3f})"
    return [
        ("chance of getting the recommended arm", accuracy),
        ("log-likelihood", f"{fitted.choice.loglik:.3f}"),
        *fitted.choice.facts(fitted.settings),
    ]


def _recommendations(fitted: FittedRule) -> str:
    """Return a sentence on how many of the patients the rule gives each arm."""
    training = fitted.training
    groups = training.sampling[1]
    everyone = (
        f"{training.n:,} rows in {groups[0]:,} groups" if groups else f"{training.n:,} patients"
    )
    counts = zip(fitted.schema.arms, training.recommended, strict=True)
    given = series([f"{arm!r} to {count:,}" for arm, count in counts])
    barred = contraindication_sentences(fitted)
    return f"Of the {everyone}, the rule gives {given}. {barred}".strip()


def _choice_tables(fitted: FittedRule) -> list[Table]:
    """Return the tables on how clinicians choose."""
    tables = [Table(*table) for table in fitted.choice.tables(fitted.schema, fitted.policy)]
    tables.append(Table("The fit", (), _facts(fitted)))
    for name, (title, terms, values, fixed, *_) in coefficients(fitted).items():
        if terms and not (name == "theta" and fitted.policy.constant):
            rows = list(zip(terms, np.ravel(values), strict=True))[fixed:]
            tables.append(Table(title, ("term", "estimate"), rows))
    return tables


def _learned_blocks(fitted: FittedRule, directions: str, clinicians: bool) -> list[Block]:
    """Return what was learned first: the rates, or else the rule."""
    sentences = [rate_sentence(fitted, k) for k in range(len(fitted.schema.outcomes) - 1)]
    if fitted.settings.limit:
        sentences.append("Use evaluate to see whether the limit holds for other patients.")
    if fitted.findings:
        sentences.append("Read the cautions below before reporting this.")
    rates = " ".join(filter(None, [limit_sentences(fitted), *sentences]))
    arms, formula, weights = _recommendations(fitted), _formula(fitted), weights_table(fitted)
    effects = list(outcome_model_blocks(fitted))
    blocks: list[Block] = [f"{rates} {directions}", *fitted.findings, weights]
    blocks += [f"{arms} {formula}", *effects]
    if not fitted.settings.learns_weights:
        blocks = [f"{arms} {directions} {rates}", *fitted.findings, *effects, formula, weights]
    left_out = "" if clinicians else why_no_clinicians(fitted)
    return [*blocks, *([left_out] if left_out else _choice_tables(fitted))]


def _withheld_blocks(fitted: FittedRule, directions: str, reason: Finding) -> list[Block]:
    opening = (
        f"The weights are withheld, so the rule recommends no arm that depends on them. Its "
        f"effects, from {fitted.training.n:,} patients, do not need them. Nor does the trade-off "
        f"that evaluate gives. {directions} {contraindication_sentences(fitted)}"
    )
    return [opening.strip(), reason, *fitted.findings, *outcome_model_blocks(fitted)]


def describe_rule(fitted: FittedRule, clinicians: bool) -> Document:
    utility = "constant" if fitted.policy.constant else "patient-specific"
    kind = f"{utility if fitted.settings.learns_weights else 'stated'} utility"
    if fitted.settings.limit:
        kind = "within a limit"
    directions = directions_sentence(fitted.schema.outcomes, fitted.schema.signs)
    if fitted.withheld:
        blocks = _withheld_blocks(fitted, directions, fitted.withheld)
    else:
        blocks = _learned_blocks(fitted, directions, clinicians)
    return Document(f"{fitted.choice.title}: {kind}", blocks)


def estimates(fitted: FittedRule) -> dict[str, Coefficients]:
    """Everything that has an interval, by the name that `Bootstrap.interval` knows it by."""
    outcomes, training = list(fitted.schema.outcomes), fitted.training
    standardised, rates = fitted.weight_quartiles[0, 1], fitted.rate_quartiles[1, :-1, -1]
    return {
        "weights": Coefficients("", outcomes, training.weights, limits=(0, 1)),
        "accuracy": Coefficients("", ["mean"], training.accuracy, limits=(0, 1)),
        **coefficients(fitted),
        "standardised weights": Coefficients("", outcomes, standardised, limits=(0, 1)),
        "exchange rates": Coefficients("", rate_terms(fitted), rates, limits=(0, np.inf)),
    }


def estimates_table(fitted: FittedRule) -> Table:
    rows: list[Any] = [
        (name, term, value)
        for name, (_, terms, values, fixed, *_) in estimates(fitted).items()
        for term, value in list(zip(terms, np.ravel(values).tolist(), strict=True))[fixed:]
    ]
    table = Table("", ("parameter", "term", "estimate"), rows)
    return table.withholding(fitted.withheld, ["estimate"])
