"""Fit a rule, check it, and keep only the totals that it needs of its patients."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._checks.fit import arms_predictable, check_all, without_chance_separation
from fastcomp._checks.table import Trait, has_trait
from fastcomp._checks.withholding import reason_to_withhold
from fastcomp._choice.fitted import FittedRule, Training
from fastcomp._choice.interface import Analysis, ChoiceModel, learn
from fastcomp._data.cohort import Cohort
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._data.small_cells import count_kept
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.weights import user_weights
from fastcomp._nuisance.outcomes.exploding_means import outcome_ranges
from fastcomp._policy.limit import loosened
from fastcomp._policy.policy import Predictions
from fastcomp._policy.settings import Settings
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.cautions import Finding, without_details


def _quartiles(cohort: Cohort, predictions: Predictions) -> dict[str, Any]:
    """Return the fields of Training that describe how the weights differ between patients."""
    if predictions.policy.constant:
        return {}
    weights = predictions.weights
    n_outcomes = weights.shape[1]
    rates = np.ones((3, n_outcomes, n_outcomes))
    for k, other in itertools.combinations(range(n_outcomes), 2):
        rates[:, k, other] = cohort.quartiles(weights[:, k] / weights[:, other])
        rates[:, other, k] = 1 / rates[::-1, k, other]
    both = np.array([cohort.quartiles(weights), cohort.quartiles(predictions.user_weights)])
    return {"weight_quartiles": both, "rate_quartiles": rates}


def _mean_weights(cohort: Cohort, predictions: Predictions) -> Floats:
    """Return the weights in the user's units, averaged over the patients."""
    policy = predictions.policy
    if not policy.constant:
        return cohort.mean(predictions.user_weights)
    # Rounding undoes a grid's trip to the standardised scale and back.
    exact = user_weights(policy.constant_weights, policy.scales)
    return np.array([float(f"{weight:.14g}") for weight in exact])


def _count_barred(cohort: Cohort) -> tuple[int, ...]:
    if cohort.schema.contraindications is None:
        return ()
    return tuple(
        count_kept(np.count_nonzero(~cohort.could_have(arm))) for arm in range(cohort.n_arms)
    )


def _limit_kept(analysis: Analysis) -> dict[str, Any]:
    """Return the fields of Training that describe a limit, and refuse one that cannot be met."""
    if (bound := analysis.bound) is None:
        return {}
    cohort = analysis.cohort
    predictions = analysis.predictions
    mean = predictions.mean_outcome(bound.outcome, cohort)
    if not bound.is_kept_by(mean, cohort.schema, predictions.policy.scales[bound.outcome]):
        raise ValueError(
            f"No rule can keep the limit of {bound.text(cohort.schema)}. The best that any can do, "
            f"on the fitted outcomes, is {mean:.6g}. Loosen the bound, or check lower_is_better."
        )
    looser = best_arms(
        loosened(predictions.policy.constant_weights, bound.outcome),
        predictions.contrasts,
        cohort.allowed,
    )
    n_tied = int(np.count_nonzero(looser != predictions.recommended))
    return {"bound": bound, "limited_mean": mean, "n_tied": n_tied}


def _training(analysis: Analysis) -> Training:
    """Return what a fitted rule remembers of its patients."""
    cohort = analysis.cohort
    predictions = analysis.predictions
    recommended = predictions.recommended
    accuracies = pick(analysis.probabilities, recommended)
    return Training(
        n=len(cohort.X),
        n_dropped=cohort.n_dropped,
        recommended=tuple(np.bincount(recommended, minlength=cohort.n_arms).tolist()),
        moments=cohort.moments(),
        weights=_mean_weights(cohort, predictions),
        accuracy=float(cohort.mean(accuracies)),
        sampling=cohort.sampling_moments(),
        received=cohort.arm_shares,
        as_given=cohort.as_given,
        arms_predictable=arms_predictable(analysis),
        outcome_ranges=outcome_ranges(cohort),
        unseen=cohort.shares_unseen(),
        n_barred=_count_barred(cohort),
        fingerprint=None if cohort.hashes is None else Fingerprint.of(cohort.hashes),
        **_quartiles(cohort, predictions),
        **_limit_kept(analysis),
    )


def fit_rule(
    model: type[ChoiceModel], cohort: Cohort, settings: Settings
) -> tuple[FittedRule, list[Finding]]:
    """Return what the rule keeps, and its findings with the details that only a warning gives."""
    settings = settings.for_size(cohort.size)
    analysis = without_chance_separation(learn(model, cohort, settings))
    training = _training(analysis)
    policy = analysis.predictions.policy
    policy = replace(policy, outcomes=policy.outcomes.described(analysis.outcome_data))
    findings = check_all(analysis)
    is_trusted = not any(has_trait(finding.code, Trait.BARS_VERDICT) for finding in findings)
    choice = analysis.choice.described(analysis, is_trusted)
    kept = without_details(findings)
    withheld = reason_to_withhold(kept, settings)
    return FittedRule(settings, cohort.schema, policy, choice, training, kept, withheld), findings
