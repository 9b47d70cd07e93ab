"""Reasons to doubt a fit that do not depend on how clinicians are modelled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastcomp._checks.columns import column_findings, terms_missing_an_arm
from fastcomp._checks.contraindications import barred_arm_findings, likely_contraindication
from fastcomp._checks.outcome_models import outcome_model_findings, tied_link_findings
from fastcomp._checks.table import Trait, has_trait
from fastcomp._checks.withholding import masked
from fastcomp._choice.interface import Analysis, Figure, learn
from fastcomp._data.gaps import sparsely_missing, with_sparse_gaps
from fastcomp._nuisance.outcomes.exploding_means import MeansCheck, outcome_ranges
from fastcomp._nuisance.outcomes.linear import LinearOutcomes
from fastcomp._nuisance.plain import plain_probabilities
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import STATE_THEM, Finding, listing, merged
from fastcomp._runtime.evidence import NEARLY_EVERYONE, STRONG, loglik_needed
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import ROUNDING

# These decide only whether a caution is shown. They are round conventions and move no estimate.
_EXTREME_PROPENSITY = 0.05  # such a patient would stand for twenty
_EXTREME_FOR_ITS_SHARE = 5  # a rare arm's propensity must be so many times below the arm's share
_MANY_EXTREME = 0.1  # of the patients
_FEW_CONFLICTS = 20  # patients
_FEW_CONFLICTS_SHARE = 0.05  # of the patients
_NEGLIGIBLE_WEIGHT = 0.02  # standardised

NOBODY_CHOSE = Finding(
    "weights_unidentified",
    "The weights are not identified. As in a trial, there is no strong evidence that anything "
    f"about the patients decided their arms. So {STATE_THEM}, or set a Limit.",
)


def _unused_columns(analysis: Analysis) -> list[str]:
    """Return the names of the columns that are constant, or that earlier ones determine."""
    encoder = analysis.cohort.schema.encoder
    features = encoder.features
    # Columns often go missing together, and a lone value still tells who has it. A flag that bars
    # an arm is needed for later patients.
    needed = {*encoder.flagged, *encoder.yes_no}
    redundant = analysis.predictions.designs.full_basis.unused
    redundant = [j for j in redundant if j not in encoder.ignored]
    unused = [features[j] for j in redundant if encoder.sources[j] not in needed]
    for source, levels in enumerate(encoder.levels):
        had_others = source in encoder.flagged or encoder.pooled_rank(source) is not None
        if levels and len(levels) == 1 and not had_others:
            unused.append(encoder.names[source])
    return unused


def without_chance_separation(analysis: Analysis) -> Analysis:
    """Return it without its caution of separation, if that is due only to a few gaps.

    The flag of a lone gap predicts that patient's arm perfectly, as `filled_values` warns.
    """
    others = tuple(each for each in analysis.search_findings if each.code != "separation")
    if others == analysis.search_findings:
        return analysis
    sparse = with_sparse_gaps(analysis.cohort)
    if not sparse.any():
        return analysis
    try:
        rest = learn(
            type(analysis.choice), analysis.cohort.take(~sparse), analysis.settings.for_folds()
        )
    except ValueError:  # too few patients are left to tell
        return analysis
    if any(each.code == "separation" for each in rest.search_findings):
        return analysis
    return replace(analysis, search_findings=others)


def means_check(analysis: Analysis) -> MeansCheck:
    """Return what sets the rule's means beside these patients' outcomes."""
    policy = analysis.predictions.policy
    cohort = analysis.cohort
    return MeansCheck(policy.outcomes, cohort.schema, policy.scales, outcome_ranges(cohort))


def _one_arm_terms(analysis: Analysis) -> list[str]:
    """Return the terms that some arm lacks, or whose effect the outcome models cannot estimate."""
    cohort = analysis.cohort
    if terms := terms_missing_an_arm(cohort):
        return terms
    if cohort.allowed is not None:  # no arm's model can estimate the flags that bar it
        return []
    encoder = cohort.schema.encoder
    features = encoder.features
    by_chance = {features[encoder.own_features(j).stop] for j in sparsely_missing(cohort)}
    parts = analysis.predictions.policy.outcomes.regressions(analysis.outcome_data)
    lost = (part.unestimated(data) for part, data in parts if isinstance(part, LinearOutcomes))
    return [term for terms in lost for term in terms if term not in by_chance]


def data_findings(analysis: Analysis) -> Iterator[Finding]:
    """Yield the reasons to doubt the data and the outcome models."""
    cohort = analysis.cohort
    yield from column_findings(cohort)
    yield from outcome_model_findings(analysis)
    designs = analysis.predictions.designs
    yield from means_check(analysis).of_patients(designs, cohort.positions)
    if unused := _unused_columns(analysis):
        yield Finding(
            "dropped_columns",
            f"Constant, or collinear with earlier columns: {listing(unused, 20)}. They add "
            "nothing, and their coefficients are zero. Drop them; the intercept is built in.",
        )
    yield from barred_arm_findings(cohort)
    if terms := _one_arm_terms(analysis):
        advice = "Merge the level with another, or leave them out."
        if likely := likely_contraindication(cohort):
            advice = f"{likely} Otherwise merge the level with another, or leave them out."
        yield Finding(
            "one_arm_level",
            f"Seen, or varying, in {'one arm' if cohort.n_arms == 2 else 'some arms'} only: "
            f"{listing(terms, 20)}. The treatment's effect on those patients is extrapolated, and "
            f"under least squares it can change with the order of the columns. {advice}",
        )


def overlap_bars(arm_shares: Floats, least: float) -> Floats:
    """Return the propensity for each arm below which a patient lacks overlap.

    It is `least`, but lower for a small arm, which is unlikely for everyone.
    """
    return np.minimum(least, arm_shares / _EXTREME_FOR_ITS_SHARE)


@memoised
def _extreme_share(analysis: Analysis) -> float:
    """Return the share of patients who had little chance of some arm, by the propensity model."""
    cohort = analysis.cohort
    propensities = plain_probabilities(analysis.design, analysis.plain.coefficients, cohort.allowed)
    if cohort.allowed is not None:  # a barred arm needs no chance
        propensities[~cohort.allowed] = 1
    bars = overlap_bars(cohort.arm_shares, _EXTREME_PROPENSITY)
    lowest_margin = (propensities.T - bars[:, None]).min(axis=0)
    return cohort.mean(lowest_margin < 0)


def _why_weights_say_little(analysis: Analysis) -> Iterator[str]:
    """Yield the reasons why learned weights may say little."""
    cohort = analysis.cohort
    recommended = analysis.predictions.recommended
    n = np.count_nonzero(cohort.had_choice)
    n_conflicted = np.count_nonzero(analysis.predictions.conflicted[cohort.choosers])
    if n_conflicted < max(_FEW_CONFLICTS, _FEW_CONFLICTS_SHARE * n):
        count = f"only {n_conflicted}" if n_conflicted else "none"
        yield (
            f"The outcomes conflict for {count} of {n} patients, and only such patients tell "
            "anything about the weights, which cannot change the arm of anyone else."
        )
    mean_weights = cohort.mean(analysis.predictions.weights)
    names = cohort.schema.outcomes
    deciding = np.flatnonzero((analysis.predictions.by_each_outcome == recommended).all(axis=1))
    if mean_weights.min() < _NEGLIGIBLE_WEIGHT:
        yield (f"The weight of {names[mean_weights.argmin()]!r} is at or next to zero.")
    elif len(deciding) and n_conflicted > 0:
        heaviest = deciding[mean_weights[deciding].argmax()]
        yield (
            f"The outcome {names[heaviest]!r} alone gives the same recommendations. So they do not "
            "show that clinicians weigh any other outcome."
        )
    weights = cohort.sample_weights[cohort.choosers]
    shares = np.bincount(recommended[cohort.choosers], weights) / weights.sum()
    if shares.max() >= NEARLY_EVERYONE:
        who = "everyone" if shares.max() > 1 - ROUNDING else f"{shares.max():.1%} of patients"
        if cohort.allowed is not None:
            who += " with a choice"
        yield (
            f"The rule gives {who} {cohort.schema.arms[shares.argmax()]!r}, so agreement "
            "with it is little more than the share who received that arm, and the weights may "
            "only reflect a habit."
        )


def _weight_findings(analysis: Analysis) -> Iterator[Finding]:
    if reasons := " ".join(_why_weights_say_little(analysis)):
        advice = f"Report the weights with their intervals from bootstrap, or {STATE_THEM}."
        yield Finding("boundary_weight", f"{reasons} {advice}")


def _overlap_findings(analysis: Analysis) -> Iterator[Finding]:
    if (extreme := _extreme_share(analysis)) > _MANY_EXTREME:
        yield Finding(
            "poor_overlap",
            f"Poor overlap: {extreme:.0%} of patients had little chance of one of the arms (under "
            f"{_EXTREME_PROPENSITY:.0%}, or less for a rare arm). Their effects are extrapolated, "
            "so the rule's advice for them and its own effects over everyone may be far out.",
        )


def rule_figures(analysis: Analysis, withheld: Finding | None) -> dict[str, Figure]:
    """Return the figures behind the findings on the rule and its choice model."""
    cohort = analysis.cohort
    predictions = analysis.predictions
    totals = np.bincount(predictions.recommended, cohort.weights, cohort.n_arms)
    shares = masked(totals / cohort.sample_weights.sum(), withheld)
    choosers = cohort if cohort.allowed is None else cohort.take(cohort.had_choice)
    of_them = "" if cohort.allowed is None else ", of those with a choice"
    figures = {
        "agreement": Figure(
            masked(
                choosers.mean(predictions.recommended[cohort.choosers] == choosers.arms), withheld
            ),
            f"share of patients who received the recommended arm{of_them}",
        ),
        "commonest arm": Figure(
            choosers.arm_shares.max(),
            f"share who received the commonest arm{of_them}; agreement should beat it",
        ),
        "recommended second arm": Figure(
            shares[1], "share for whom the rule recommends the second arm"
        ),
        "most recommended arm": Figure(
            shares.max(), "share given the arm that the rule recommends most"
        ),
        "extreme propensity": Figure(
            _extreme_share(analysis), "share with little chance of some arm"
        ),
        "conflicted": Figure(
            predictions.conflicted[cohort.choosers].mean(),
            f"share whose outcomes favour different arms{of_them}",
        ),
        "smallest standardised weight": Figure(
            masked(cohort.mean(predictions.weights).min(), withheld),
            "near zero, that outcome does not count",
        ),
        "plain log-likelihood": Figure(
            analysis.plain.loglik, "how well X alone fits the arms received, with no outcomes"
        ),
        "log-likelihood": Figure(
            analysis.loglik, "how well this model fits the arms received; higher is better"
        ),
    }
    if cohort.n_arms > 2:
        del figures["recommended second arm"]
    return figures | analysis.choice.figures(analysis)


def arms_predictable(analysis: Analysis) -> bool:
    """Return whether a model of the arms beats their shares, by a likelihood-ratio test."""
    cohort = analysis.cohort
    of_shares = cohort.sample_weights @ cohort.luce_log_scores
    gain = max(analysis.plain.loglik, analysis.choice.loglik) - of_shares
    n_slopes = (analysis.design.shape[1] - 1) * (cohort.n_arms - 1)
    return bool(gain > loglik_needed(STRONG, n_slopes))


def check_all(analysis: Analysis) -> list[Finding]:
    """Return every finding on these patients: of the data, search, choice model and rule."""
    findings = [*data_findings(analysis), *analysis.search_findings]
    if analysis.settings.learns_weights:
        of_model = analysis.choice.findings(analysis)
        is_void = any(has_trait(finding.code, Trait.VOIDS_WEIGHTS) for finding in of_model)
        if is_void and not arms_predictable(analysis):
            of_model = [NOBODY_CHOSE]
        findings += of_model if is_void else [*of_model, *_weight_findings(analysis)]
    return merged([*findings, *_overlap_findings(analysis), *tied_link_findings(analysis)])
