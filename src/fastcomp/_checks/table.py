"""Every caution: what it means, what to do about it, and how the package treats it.

A caution's message is written where it is found, because it names the user's columns and figures.
`docs/write_cautions.py` writes the manual's page from this table.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import NamedTuple

from fastcomp._runtime.cautions import Finding, warn


class Trait(enum.Flag):
    """How the package treats a caution."""

    NONE = 0
    WARNS = enum.auto()  # it is raised as a warning at once, and does not wait for a summary
    OF_SEARCH = enum.auto()  # it is about the optimiser, so it stays with the rule on other data
    BARS_VERDICT = enum.auto()  # no arm is then called over-used or under-used
    VOIDS_WEIGHTS = enum.auto()  # learned weights are withheld, with all that rests on them
    VOIDS_COEFFICIENT_INTERVALS = enum.auto()  # those of the choice model's own parameters
    VOIDS_HETEROGENEITY_TEST = enum.auto()
    ASSUMES_CHOICE = enum.auto()  # `diagnose` leaves it out if nothing predicts the arms


class Caution(NamedTuple):
    """One row of the table."""

    source: str  # the function that first gives it
    meaning: str
    remedy: str
    traits: Trait = Trait.NONE


_VOID_WEIGHTS = Trait.WARNS | Trait.BARS_VERDICT | Trait.VOIDS_WEIGHTS

_WEIGHTS = {
    "weights_unidentified": Caution(
        "fit",
        "A weight's interval is the whole range, or the model is too large to have one.",
        "Report that, and state the weights or set a limit.",
        _VOID_WEIGHTS,
    ),
    "boundary_weight": Caution(
        "fit",
        "A weight is next to zero, or the weights decide the arm of few patients, or the rule "
        "gives nearly everyone one arm.",
        "Report the interval and not the estimate, or state the weights.",
    ),
    "outcome_order": Caution(
        "fit",
        "`CompositeRule`'s prior on patient-specific weights treats the last outcome differently.",
        "Put the price last, or use `LogitRule`.",
    ),
    "stated_weights_differ": Caution(
        "diagnose",
        "Clinicians do not use the weights that you stated.",
        "Report it. The rule is still the best for your weights.",
        Trait.ASSUMES_CHOICE,
    ),
}

_CHOICE_MODEL = {
    "negative_weight": Caution(
        "fit",
        "Clinicians seem to prefer a worse outcome, or to avoid the best arm.",
        "Check `lower_is_better`, and then allow for a habit with `LogitRule`.",
        _VOID_WEIGHTS,
    ),
    "other_grounds": Caution(
        "fit",
        "Choices depend on more than the outcomes and the habit.",
        "Name the column in `habit`, add the missing outcome, or state the weights.",
        Trait.BARS_VERDICT | Trait.ASSUMES_CHOICE,
    ),
    "logit_model_better": Caution(
        "fit",
        "The logit model fits better than the paper's.",
        "Use `LogitRule`.",
        Trait.ASSUMES_CHOICE,
    ),
    "paper_model_better": Caution(
        "diagnose",
        "The paper's model fits better than the logit model.",
        "Use `CompositeRule`.",
        Trait.ASSUMES_CHOICE,
    ),
    "model_rejected": Caution(
        "fit",
        "There is strong evidence that another model of the choices fits better, or this one fits "
        "only by imitating a propensity model.",
        "Use `LogitRule` if `diagnose` says that it fits. Otherwise state the weights.",
        _VOID_WEIGHTS | Trait.VOIDS_HETEROGENEITY_TEST,
    ),
    "no_model_fits": Caution(
        "diagnose",
        "A propensity model significantly beats every choice model, and noise in the effects does "
        "not explain that.",
        "Allow for habits and for noisy effects, or else state the weights.",
        Trait.ASSUMES_CHOICE,
    ),
}

_SEARCH = {
    "separation": Caution(
        "fit",
        "Some choices are predicted perfectly.",
        "Merge rare levels, or use fewer covariates.",
        Trait.WARNS | Trait.OF_SEARCH | Trait.BARS_VERDICT,
    ),
    "unconverged": Caution(
        "fit",
        "Newton's method stalled, or a refit in `bootstrap` or `diagnose` failed.",
        "Use fewer covariates.",
        Trait.WARNS | Trait.OF_SEARCH,
    ),
    "poor_mixing": Caution(
        "fit",
        "The Markov chains of the fit, or of its interval, did not converge.",
        "Use fewer `utility` covariates or longer chains, and run `diagnose`.",
        Trait.WARNS | Trait.OF_SEARCH,
    ),
    "search_edge": Caution(
        "fit",
        "The maximum is at the edge of the set that was searched.",
        "Use the default `method`.",
        Trait.WARNS | Trait.OF_SEARCH,
    ),
}

_OUTCOME_MODEL = {
    "poor_overlap": Caution(
        "fit",
        "Over 10% of patients had under a 5% chance of some arm (less for a rare arm).",
        "Do not rely on the advice for those patients.",
        Trait.BARS_VERDICT,
    ),
    "one_arm_level": Caution(
        "fit",
        "Some kind of patient never received some arm.",
        "If it is barred for them, pass `contraindications`. Otherwise merge the level with "
        "another, or leave those patients out.",
        Trait.WARNS,
    ),
    "barred_arm_received": Caution(
        "fit",
        "Some patients received an arm that `contraindications` bars for them.",
        "Check their flags, and that those were known before the arm was chosen.",
        Trait.WARNS,
    ),
    "few_events": Caution(
        "fit",
        "An arm has under 10 of a rare event, or under 10 patients in the population.",
        "Broaden the outcome or the population, or treat the results as tentative.",
    ),
    "doubtful_link": Caution(
        "fit",
        "The outcome model predicts means outside an outcome's range, or two links fit about as "
        "well and give different answers.",
        "Name the link in `Pooled`. The logit suits an outcome with a ceiling, once it is rescaled "
        "to run from 0 to 1. Convert any stated weight or bound to the new units.",
    ),
    "exploding_means": Caution(
        "fit",
        "The log link, or your own model, predicts means far beyond any outcome that was seen. "
        "Prediction and `evaluate` give it too.",
        "Replace the column that it names by its logarithm.",
        Trait.WARNS | Trait.BARS_VERDICT,
    ),
    "curves_cut_short": Caution(
        "fit",
        "The search for curves reached its limit of terms, which is at most 100 for an outcome.",
        "Use fewer covariates, arms or outcomes, or a model of your own.",
    ),
    "outcome_separation": Caution(
        "fit",
        "Some patients' events are predicted perfectly.",
        "Merge rare levels, and drop columns that were recorded after the outcome.",
    ),
    "known_effect_doubtful": Caution(
        "fit",
        "A known effect is given to several outcomes, or is far from the middle of its interval. "
        "Or `diagnose` finds that it disagrees with the cohort's own.",
        "Check its figures, its scale and the order of its arms. Then suspect confounding.",
        Trait.WARNS,
    ),
    "model_columns": Caution(
        "fit",
        "It was unclear which columns your own model expects.",
        "Check the ones that the message lists.",
        Trait.WARNS,
    ),
}

_DATA = {
    "dropped_rows": Caution(
        "fit", "Incomplete rows were left out.", "Report how many.", Trait.WARNS
    ),
    "dropped_columns": Caution(
        "fit", "Constant or redundant columns were left out.", "Drop them.", Trait.WARNS
    ),
    "small_cells": Caution(
        "fit",
        "A level or a value belongs to under 10 patients, so nothing was learned about it.",
        "Merge a rare level with one like it. If it bars an arm, pass `contraindications`.",
        Trait.WARNS,
    ),
    "filled_values": Caution("fit", "Missing covariates were filled in.", "Report how many."),
    "gaps_follow_outcome": Caution(
        "fit",
        "Whether a covariate is missing strongly predicts an outcome, and may have followed it.",
        "Drop the column, unless it was settled before the arm was chosen.",
        Trait.WARNS,
    ),
    "wild_value": Caution(
        "fit",
        "A number lies very far from the rest, or is a code such as 999.",
        "Correct it, or mark it as missing.",
        Trait.WARNS,
    ),
    "repeated_rows": Caution(
        "fit",
        "Rows are exact copies more often than chance allows.",
        "Drop the copies, or pass `groups`.",
        Trait.WARNS,
    ),
    "numbers_as_levels": Caution(
        "fit", "Numbers were read as labels.", "Convert the column.", Trait.WARNS
    ),
    "id_column": Caution(
        "fit",
        "An ID was read as a number.",
        "Drop the column, or make it categorical if it labels hospitals.",
        Trait.WARNS,
    ),
    "few_groups": Caution(
        "fit",
        "The clusters in `groups` count as fewer than 30 equal ones.",
        "If they are sites, put the site in `X` and `habit` instead.",
        Trait.WARNS,
    ),
    "uneven_weights": Caution(
        "fit", "A few sample weights dominate.", "Check them, and trim them.", Trait.WARNS
    ),
    "counts_as_weights": Caution(
        "fit", "The sample weights look like counts.", "Repeat the rows instead.", Trait.WARNS
    ),
    "unweighted_step": Caution(
        "fit",
        "Sample weights cannot reach a step of your own model.",
        "Use a step that takes them.",
        Trait.WARNS,
    ),
}

_RESULTS = {
    "estimate_rejected": Caution(
        "bootstrap",
        "The estimated weights fall outside their own confidence set.",
        "Run `diagnose`, and try another outcome model.",
    ),
    "patient_intervals": Caution(
        "bootstrap",
        "Intervals for patient-specific weights rest partly on the prior.",
        "Use `heterogeneity_test`, and constant weights if it allows them.",
    ),
    "noisy_coefficients": Caution(
        "bootstrap",
        "The effects are too noisy for the intervals of decisiveness, habit or β.",
        "Take the estimates as biased, and decisiveness as too low.",
        Trait.VOIDS_COEFFICIENT_INTERVALS,
    ),
    "asymptotic_method": Caution(
        "bootstrap", "The paper's asymptotic method is unreliable.", "Use the default `method`."
    ),
    "few_draws": Caution(
        "bootstrap",
        "There are too few draws for an interval, or for `chance_best`.",
        "Raise `n_draws`.",
        Trait.WARNS,
    ),
    "overlap_population": Caution(
        "evaluate",
        "Over 5% of patients had under a 1% chance of some arm (less for a rare arm), so the "
        "figures are for those with overlap.",
        "Report who they are.",
        Trait.WARNS,
    ),
    "no_overlap": Caution(
        "evaluate",
        "Overlap fails like that in a subgroup, or in the population that you named. Or over 10% "
        "of an outcome there had under a 5% chance of being seen. Its figures "
        "are extrapolated if you named the population, and otherwise withheld.",
        'Pass `population="overlap"`, or ask about those who received one arm.',
        Trait.WARNS,
    ),
    "much_clipping": Caution(
        "evaluate", "Over 5% of the population had a propensity clipped.", "Lower `clip`."
    ),
    "masked_benchmark": Caution(
        "evaluate",
        "A column in `benchmark` is closely correlated with one that is not.",
        "Name them together.",
    ),
    "dominant_patients": Caution(
        "evaluate",
        "One patient makes over a quarter of an estimate's variance.",
        'Check the row for errors. If its arm was unlikely, pass `population="overlap"`.',
    ),
    "allocation_differs": Caution(
        "evaluate",
        "The arms received do not fit the chances in `propensity`.",
        "Check those chances and their order, or leave them out.",
    ),
    "known_not_evaluated": Caution(
        "evaluate",
        "The rule uses known effects, but its value comes from the cohort alone.",
        "Distrust the value if the cohort is confounded.",
    ),
    "tree_regrown": Caution(
        "evaluate",
        "A tree in `compare` was made for other patients, and these lead to another tree.",
        "Pass its patients as `population` or, if it was learned elsewhere, its `predict(X)`.",
        Trait.WARNS,
    ),
    "unlike_the_fit": Caution(
        "any function",
        "The data lack the column names, sample weights or groups that the fit had. Or a tree is "
        "for other patients than its limit was.",
        "Pass them as you did to `fit`.",
        Trait.WARNS,
    ),
    "unseen_value": Caution(
        "any function",
        "A number is nothing like those in the fit, such as -999. Or a level or a missing value "
        "was rare there, or absent.",
        "Correct it, recode it, or supply it.",
        Trait.WARNS,
    ),
}

# Each topic is a section of the manual's page.
TOPICS = {
    "The weights": _WEIGHTS,
    "The model of how clinicians choose": _CHOICE_MODEL,
    "The search for the weights": _SEARCH,
    "The outcome models": _OUTCOME_MODEL,
    "The data": _DATA,
    "Intervals, values and new patients": _RESULTS,
}
CAUTIONS = {code: caution for topic in TOPICS.values() for code, caution in topic.items()}


def has_trait(code: str, trait: Trait) -> bool:
    """Return whether a caution has any of these traits. Another release's code has none."""
    return code in CAUTIONS and bool(trait & CAUTIONS[code].traits)


def bears_on_effects(code: str) -> bool:
    """Return whether a caution is a reason to doubt the outcome models' effects."""
    return code in _OUTCOME_MODEL or code in _DATA


def warn_of(findings: Iterable[Finding]) -> None:
    """Raise those that must not wait for a summary as warnings."""
    for finding in findings:
        if has_trait(finding.code, Trait.WARNS):
            warn(finding)
