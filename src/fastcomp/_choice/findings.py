"""Reasons to doubt a fit that do not depend on how clinicians are modelled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastcomp._choice.interface import Analysis, Checks
from fastcomp._choice.plain import plain_probabilities
from fastcomp._data.checks import column_findings, terms_missing_an_arm
from fastcomp._engine.interface import best_arms
from fastcomp._runtime.cautions import Finding, listing

EXTREME_PROPENSITY = 0.05
SEARCH_CODES = {"separation", "unconverged", "poor_mixing", "search_edge"}
# Fitting warns of these at once, and of its model's own; the rest wait for summary() and
# diagnose().
WARNED = SEARCH_CODES | {
    "dropped_rows",
    "dropped_columns",
    "id_column",
    "one_arm_level",
    "missing_code",
    "wild_value",
    "repeated_rows",
    "numbers_as_levels",
    "model_columns",
    "few_groups",
    "uneven_weights",
    "counts_as_weights",
    "known_lopsided",
    "unweighted_step",
    "noisy_effects",
    "out_of_range",
    "known_for_several",
}
NEARLY_EVERYONE = 0.95
_ANOTHER_ANSWER = 0.1  # as a share of the recommendations, or in a standardised weight
STATE_THEM = "state the weights, as in utility={outcome: weight, ...}"


def raised(checks: dict[str, tuple[object, str]]) -> list[Finding]:
    """The findings whose condition holds."""
    return [Finding(code, message) for code, (found, message) in checks.items() if found]


def other_grounds_message(pvalue: float) -> str:
    return (
        "Choices depend on something besides these outcomes and the habit "
        f"({'p < 0.001' if pvalue < 0.001 else f'p = {pvalue:.3f}'}), so the weights may be "
        "biased. In LogitRule, name in habit the columns that sway clinicians for other reasons, "
        f"such as site or year. Otherwise add the missing outcome, or {STATE_THEM}."
    )


def data_findings(analysis: Analysis) -> Iterator[Finding]:
    cohort, encoder = analysis.cohort, analysis.cohort.schema.encoder
    yield from column_findings(cohort)
    outcomes, data = analysis.predictions.policy.outcomes, analysis.outcome_data
    yield from outcomes.findings(data)
    features = encoder.features
    # Columns often go missing together, and a lone value still tells who has it.
    redundant = analysis.predictions.designs.full_basis.unused
    unused = [features[j] for j in redundant if encoder.sources[j] not in encoder.flagged]
    for source, levels in enumerate(encoder.levels):
        if levels and len(levels) == 1 and source not in encoder.flagged:
            unused.append(encoder.names[source])
    if unused:
        yield Finding(
            "dropped_columns",
            f"Constant, or collinear with earlier columns: {listing(unused, 20)}. They add "
            "nothing, and their coefficients are zero. Drop them; the intercept is built in.",
        )
    if terms := terms_missing_an_arm(cohort) or outcomes.unestimated(data):
        yield Finding(
            "one_arm_level",
            f"Seen, or varying, in {'one arm' if cohort.n_arms == 2 else 'some arms'} only: "
            f"{listing(terms, 20)}. The treatment's effect on "
            "those patients is extrapolated. Merge the level with another, or leave them out.",
        )


def _rule_checks(analysis: Analysis) -> Checks:
    cohort, predictions, n = analysis.cohort, analysis.predictions, len(analysis.cohort.X)
    chances = plain_probabilities(analysis.design, analysis.plain.coefficients)
    # A small arm is unlikely for everyone, which is no lack of overlap.
    least = np.minimum(EXTREME_PROPENSITY, np.bincount(cohort.arms, cohort.shares) / 5)
    extreme = cohort.mean((chances.T - least[:, None]).min(axis=0) < 0)
    # The best arm for each outcome alone.
    alone = [
        best_arms(np.ones(1), each[..., None]) for each in predictions.contrasts.transpose(2, 0, 1)
    ]
    conflicted = int(np.count_nonzero(np.any([arms != alone[0] for arms in alone[1:]], axis=0)))
    shares = np.bincount(predictions.recommended, cohort.weights, cohort.n_arms) / cohort.mass.sum()
    mean_weights, learned = cohort.mean(predictions.weights), analysis.settings.stated is None
    single = conflicted > 0 and any((arms == predictions.recommended).all() for arms in alone)
    figures = {
        "agreement": cohort.mean(predictions.recommended == cohort.arms),
        "commonest arm": np.bincount(cohort.arms, cohort.weights).max() / cohort.mass.sum(),
        **({"recommended second arm": shares[1]} if cohort.n_arms == 2 else {}),
        "most recommended arm": shares.max(),
        "extreme propensity": extreme,
        "conflicted": conflicted / n,
        "smallest standardised weight": mean_weights.min(),
        "plain log-likelihood": analysis.plain.loglik,
    }
    everyone = "everyone" if shares.max() > 1 - 1e-12 else f"{shares.max():.1%} of patients"
    checks: dict[str, tuple[object, str]] = {
        "poor_overlap": (
            extreme > 0.1,
            f"Poor overlap: {extreme:.0%} of patients had almost no "
            "chance of one of the arms. Their effects are extrapolated. Consider keeping only the "
            "kinds of patient who could have received every arm.",
        ),
        "few_conflicts": (
            learned and conflicted < max(20, 0.05 * n),
            f"The outcomes conflict for only {conflicted} of {n} patients, and only they tell "
            "anything about the weights. Report the rule, which hardly depends on them, and not "
            "the weights.",
        ),
        "boundary_weight": (
            learned and (single or mean_weights.min() < 0.02),
            f"The weight of {cohort.schema.outcomes[mean_weights.argmin()]!r} is on or next to "
            "the boundary: the data cannot tell it from zero. Report its interval from bootstrap, "
            "and not the estimate.",
        ),
        "one_arm_rule": (
            learned and shares.max() >= NEARLY_EVERYONE,
            f"The rule gives {everyone} {cohort.schema.arms[shares.argmax()]!r}, so agreement "
            "with it is little more than the share who received that arm, and the weights may "
            "only reflect a habit. Do not report them alone: give their interval, or "
            f"{STATE_THEM}.",
        ),
    }
    return Checks(raised(checks), figures)


def _rival_findings(analysis: Analysis) -> Iterator[Finding]:
    """Of outcome models that fit about as well, and give another answer."""
    cohort, predictions = analysis.cohort, analysis.predictions
    for rival in predictions.policy.outcomes.rivals(analysis.outcome_data):
        settings = replace(analysis.settings, outcome_model=rival.choices).for_folds()
        other = analysis.choice.fit(cohort, settings).predictions
        changed = cohort.mean(other.recommended != predictions.recommended)
        moved = np.abs(cohort.mean(other.weights - predictions.weights)).max()
        if max(changed, moved) > _ANOTHER_ANSWER:
            yield Finding(
                "model_tie",
                f"{rival.description}, but it gives another answer: {changed:.0%} of "
                f"recommendations change, and a standardised weight moves by {moved:.2f}. "
                f"{rival.remedy}",
            )


def check_all(analysis: Analysis) -> Checks:
    """Every finding on these patients: of the data, the search, the choice model and the rule."""
    own, rule = analysis.choice.check(analysis), _rule_checks(analysis)
    findings = [*data_findings(analysis), *analysis.search_findings, *own.findings, *rule.findings]
    findings += _rival_findings(analysis)
    return Checks(findings, {name: float(x) for name, x in (rule.figures | own.figures).items()})
