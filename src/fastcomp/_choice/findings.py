"""Reasons to doubt a fit that do not depend on how clinicians are modelled."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._choice.interface import Analysis, Checks
from fastcomp._data.checks import column_findings, terms_missing_an_arm
from fastcomp._engine.interface import fit_one
from fastcomp._outcomes.linear import LinearOutcomes, normal_equations
from fastcomp._runtime.arrays import expit
from fastcomp._runtime.cautions import Finding, listing

EXTREME_PROPENSITY = 0.05
SEARCH_CODES = {"separation", "unconverged", "poor_mixing", "search_edge"}
# Fitting warns of these at once; the rest wait for summary() and diagnose().
WARNED = SEARCH_CODES | {
    "dropped_rows",
    "dropped_columns",
    "id_column",
    "one_arm_level",
    "low_accuracy",
}


def raised(checks: dict[str, tuple[object, str]]) -> list[Finding]:
    """The findings whose condition holds."""
    return [Finding(code, message) for code, (found, message) in checks.items() if found]


def _inestimable_effects(analysis: Analysis) -> list[str]:
    cohort, outcomes = analysis.cohort, analysis.predictions.policy.outcomes
    if not isinstance(outcomes, LinearOutcomes):
        return []
    basis, design = outcomes.basis, analysis.predictions.designs[outcomes.basis]
    keep = normal_equations(design, cohort.arms, cohort.n_arms, cohort.outcomes)[2]
    lost = ~keep.reshape(cohort.n_arms, -1)[1:, 1:].all(axis=0)
    unused, features = basis.unused, cohort.schema.encoder.features
    used = [j for j in basis.columns if j not in unused]
    return [features[used[j]] for j in np.flatnonzero(lost)]


def data_findings(analysis: Analysis) -> Iterator[Finding]:
    cohort, encoder = analysis.cohort, analysis.cohort.schema.encoder
    yield from column_findings(cohort)
    features = encoder.features
    unused = [features[j] for j in analysis.predictions.designs.full_basis.unused]
    unused += [n for n, x in zip(encoder.names, encoder.levels, strict=True) if x and len(x) == 1]
    if unused:
        yield Finding(
            "dropped_columns",
            f"Constant, or collinear with earlier columns: {listing(unused, 20)}. They add "
            "nothing, and their coefficients are zero. Drop them; the intercept is built in.",
        )
    if terms := terms_missing_an_arm(cohort) or _inestimable_effects(analysis):
        yield Finding(
            "one_arm_level",
            f"Seen, or varying, in one arm only: {listing(terms, 20)}. The treatment's effect on "
            "those patients is extrapolated. Merge the level with another, or leave them out.",
        )


def check_all(analysis: Analysis) -> Checks:
    """Every finding on these patients: of the data, the search, the rule and the choice model."""
    cohort, predictions = analysis.cohort, analysis.predictions
    own, n = analysis.choice.check(analysis), len(cohort.X)
    full = predictions.designs[predictions.designs.full_basis]
    plain = fit_one(analysis.settings.engine, full, cohort.arms == 1)
    propensity, contrasts = expit(full @ plain.beta), predictions.contrasts[:, 0]
    figures = {
        "extreme propensity": np.mean(np.minimum(propensity, 1 - propensity) < EXTREME_PROPENSITY),
        "conflicted": np.mean((contrasts.max(axis=1) > 0) & (contrasts.min(axis=1) < 0)),
        "recommended second arm": predictions.recommended.mean(),
        **own.figures,
        "plain log-likelihood": plain.loglik,
    }
    conflicted, recommended = round(figures["conflicted"] * n), predictions.recommended
    checks: dict[str, tuple[object, str]] = {
        "poor_overlap": (
            figures["extreme propensity"] > 0.1,
            f"Poor overlap: {figures['extreme propensity']:.0%} of patients had less than a "
            f"{EXTREME_PROPENSITY:.0%} chance of one of the arms. Their effects are extrapolated.",
        ),
        "few_conflicts": (
            conflicted < max(20, 0.05 * n),
            f"The outcomes conflict for only {conflicted} of {n} patients, and only they tell "
            "anything about the weights.",
        ),
        "one_arm_rule": (
            not np.ptp(recommended),
            f"The rule gives everyone {cohort.schema.arms[recommended[0]]!r}, so accuracy is only "
            "the share who received it.",
        ),
        "plain_model_better": (
            plain.loglik > figures["log-likelihood"],
            "A plain logistic model of treatment fits better than the utility model "
            f"(log-likelihood {plain.loglik:.1f} against {figures['log-likelihood']:.1f}). Clinicians may be "
            "choosing on grounds other than these outcomes.",
        ),
    }
    findings = [*data_findings(analysis), *analysis.search_findings, *own.findings, *raised(checks)]
    return Checks(findings, {name: float(value) for name, value in figures.items()})
