"""Reasons to doubt the paper's model of the clinician.

Several compare log-likelihoods with the bar of a likelihood-ratio test on one parameter. The models
are not nested and this likelihood is not smooth, so that bar is only a yardstick.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis, Figure
from fastcomp._choice.threshold.noise import effect_noise
from fastcomp._choice.threshold.rivals import better_model
from fastcomp._choice.threshold.stand_in import has_stand_in
from fastcomp._engine.best_arm import best_arms
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import STATE_THEM, Finding
from fastcomp._runtime.evidence import (
    NEARLY_EVERYONE,
    SIGNIFICANT,
    STRONG,
    loglik_needed,
    standard_errors_needed,
)
from fastcomp._runtime.memo import memoised

# Of the patients, with a fitted accuracy below one half. It is a round convention.
_MANY_BELOW_HALF = 1 / 3
_GUESSING = 0.5  # the accuracy of a clinician who tosses a coin


class _Rules(NamedTuple):
    """How well some rules fit: the estimated one, each outcome alone, and equal weights."""

    agreements: Floats  # the share of patients who received each rule's arm
    z_scores: Floats  # of those shares, against guessing
    logliks: Floats  # each rule's profile log-likelihood

    @property
    def own_agreement(self) -> float:
        return self.agreements[0]

    @property
    def own_loglik(self) -> float:
        return self.logliks[0]


@memoised
def _fit_rules(analysis: Analysis) -> _Rules:
    """Return the fit of the estimated rule and of its simple rivals, on these patients."""
    predictions = analysis.predictions
    settings = analysis.settings
    n_outcomes = predictions.contrasts.shape[2]
    rival_weights = [*np.eye(n_outcomes), np.ones(n_outcomes)]
    rival_arms = [best_arms(weights, predictions.contrasts) for weights in rival_weights]
    agree = np.array([predictions.recommended, *rival_arms]) == analysis.cohort.arms
    design = predictions.designs[analysis.choice.accuracy_basis]
    no_ridge = np.zeros(design.shape[1])
    if analysis.fitting:  # the estimated rule has just been fitted
        rivals = settings.engine.fit_each(design, agree[1:], no_ridge, settings.threads)
        logliks = np.append(analysis.choice.loglik, rivals.loglik)
    else:
        logliks = settings.engine.fit_each(design, agree, no_ridge, settings.threads).loglik
    shares = agree.mean(axis=1)
    return _Rules(shares, 2 * (shares - _GUESSING) * np.sqrt(len(design)), logliks)


def _below_half(analysis: Analysis) -> float:
    """Return the share of patients whose fitted accuracy is below one half."""
    choice = analysis.choice
    return float(np.mean(analysis.predictions.designs[choice.accuracy_basis] @ choice.beta < 0))


def _no_effects(analysis: Analysis, rules: _Rules) -> Finding | None:
    """Return a caution if the effects may be only noise, which some weights will always fit."""
    if not has_stand_in(analysis):
        return None
    noise = effect_noise(analysis)
    if noise is None or noise.pvalue() < SIGNIFICANT:
        return None
    return Finding(
        "weights_unidentified",
        "The weights are not identified: there is no significant sign that the arm changes any "
        f"outcome. Find more patients, or {STATE_THEM}.",
    )


def _avoidance(analysis: Analysis, rules: _Rules) -> Finding | None:
    """Return a caution if the best fit is a rule that clinicians avoid."""
    avoided = rules.z_scores < -standard_errors_needed(SIGNIFICANT)
    fits_better = rules.logliks > rules.own_loglik + loglik_needed(STRONG)
    if avoided[0]:
        sign = f"Only {rules.own_agreement:.1%} of patients received the recommended arm"
    elif (avoided & fits_better).any():  # the posterior keeps its own estimate above one half
        sign = (
            f"Although {rules.own_agreement:.1%} of patients received the recommended arm, the "
            "data are fitted better by one that clinicians follow less than half of the time"
        )
    else:
        return None
    return Finding(
        "negative_weight",
        f"{sign}. The best fit is a rule that clinicians avoid. Check lower_is_better. If it is "
        "right, LogitRule allows for a habit.",
    )


def _indifference(analysis: Analysis, rules: _Rules) -> Finding | None:
    """Return a caution if no weights can be rejected, as none can where clinicians may guess."""
    if rules.z_scores[0] < standard_errors_needed(SIGNIFICANT):
        reason = (
            f"{rules.own_agreement:.1%} of patients received the recommended arm, which is not "
            "significantly above one half"
        )
    elif np.ptp(rules.logliks) < loglik_needed(SIGNIFICANT):
        reason = "equal weights, each outcome alone and the estimate all fit about as well"
    else:
        return None
    message = f"The weights are not identified: {reason}. Find more patients, or {STATE_THEM}."
    return Finding("weights_unidentified", message)


def _imitation(analysis: Analysis, rules: _Rules) -> Finding | None:
    """Return a caution if the accuracy model explains the arms by itself.

    With a rule that gives everyone one arm, it is just a logistic model of who was treated.
    """
    n_terms = analysis.choice.accuracy_basis.size
    below_half = _below_half(analysis)
    one_arm = abs(analysis.predictions.recommended.mean() - 0.5) >= NEARLY_EVERYONE - 0.5
    over_guessing = rules.own_loglik - len(analysis.cohort.X) * np.log(_GUESSING)
    explains_arms = n_terms > 1 and over_guessing > loglik_needed(STRONG, n_terms)
    beats_plain = rules.own_loglik >= analysis.plain.loglik + loglik_needed(STRONG)
    if beats_plain or not (explains_arms and (below_half > _MANY_BELOW_HALF or one_arm)):
        return None
    return Finding(
        "model_rejected",
        f"The accuracy model is imitating a propensity model: {below_half:.0%} of patients have a "
        "fitted accuracy below one half, and the fit is no better than one without the outcomes. "
        'Try LogitRule or accuracy="constant" or, if the effects are noisy, method="joint".',
    )


def _order_findings(analysis: Analysis) -> Iterator[Finding]:
    names = analysis.cohort.schema.outcomes
    has_prior = analysis.settings.method != "maximum"
    if len(names) > 2 and has_prior and not analysis.predictions.policy.constant:
        yield Finding(
            "outcome_order",
            "With three or more outcomes, the prior for patient-specific weights is on their "
            f"log-odds against the last outcome, {names[-1]!r}, so their order can move the "
            "estimates. Put last the one that the others are priced in, or use LogitRule, whose "
            "prior is symmetric.",
        )


def weight_findings(analysis: Analysis) -> list[Finding]:
    """Return the first reason to doubt the learned weights, for later ones follow from it."""
    rules = _fit_rules(analysis)
    checks = _no_effects, _avoidance, _imitation, _indifference
    doubt = next(filter(None, (check(analysis, rules) for check in checks)), None)
    return [*filter(None, [doubt or better_model(analysis)]), *_order_findings(analysis)]


def model_figures(analysis: Analysis) -> dict[str, Figure]:
    """Return the figures behind those reasons."""
    return {
        "log-likelihood range": Figure(
            np.ptp(_fit_rules(analysis).logliks),
            "how much the fit changes with the weights; under about 2 is flat",
        ),
        "accuracy below half": Figure(
            _below_half(analysis), "share whom the model expects to get the worse arm"
        ),
    }
