"""Reasons to doubt the paper's model of the clinician.

Several compare log-likelihoods with the bar of a likelihood-ratio test on one parameter. The models
are not nested and this likelihood is not smooth, so that bar is only a yardstick.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcomp._choice.interface import Analysis, Figure
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.logit_records import LogitProblem, LogitSolution
from fastcomp._nuisance.plain import fit_plain
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import STATE_THEM, Finding, p_is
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
        'Try LogitRule, or accuracy="constant".',
    )


def _pvalue_against(
    analysis: Analysis, loglik: float, rival: LogitSolution, design: Floats, terms: Floats
) -> float:
    """Return the p-value of this model against a rival logit of the arm, or one if it beats that.

    The rival must have the better AIC (Akaike, IEEE Transactions on Automatic Control 19, 1974),
    counting each entry of beta and theta as one parameter. The test is then the likelihood ratio
    against a model that has the terms of both (Atkinson, JRSS B 32, 1970). By itself that would
    also reject wherever noise in the effects blurs the boundary.
    """
    from scipy.special import chdtrc

    n_own = analysis.choice.beta.size + analysis.predictions.policy.theta.size
    n_rival = len(rival.coefficients)
    if rival.loglik - n_rival <= loglik - n_own:
        return 1.0
    with_own = np.concatenate([analysis.choice.propensity_terms(analysis.predictions), terms], 2)
    both = fit_plain(analysis.cohort, design, analysis.settings, with_own)
    return float(chdtrc(n_rival, 2 * max(both.loglik - loglik, 0)))


def _better_model(analysis: Analysis, rules: _Rules) -> Finding | None:
    """Return a caution if the logit model, or the plain propensity model, fits the arms better."""
    cohort = analysis.cohort
    contrasts = analysis.predictions.contrasts
    habit = np.ones((len(cohort.X), 1))
    problem = LogitProblem(cohort.n_arms, contrasts, habit, cohort.arms, bounded=True)
    logit = analysis.settings.engine.fit_logit(problem, np.zeros(problem.size), None, 1)
    of_logit = _pvalue_against(analysis, rules.own_loglik, logit, habit, contrasts)
    of_plain = _pvalue_against(
        analysis, rules.own_loglik, analysis.plain, analysis.design, contrasts[..., :0]
    )
    if of_plain < STRONG <= of_logit:
        return Finding(
            "model_rejected",
            "A propensity model without the outcomes fits clinicians' choices better than this "
            f"one ({p_is(of_plain)}). They may have habits, or choose on other grounds. Run "
            f"diagnose to see whether LogitRule fits. Otherwise {STATE_THEM}.",
        )
    if of_logit >= SIGNIFICANT:
        return None
    return Finding(
        "model_rejected" if of_logit < STRONG else "logit_model_better",
        "The logit model, in which clinicians find close calls harder and may favour an arm, fits "
        f"better than this one ({p_is(of_logit)}). That biases the weights, their intervals and "
        "the heterogeneity test. Use LogitRule, unless diagnose says that no model fits.",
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
    checks = _avoidance, _imitation, _indifference, _better_model
    doubt = next(filter(None, (check(analysis, rules) for check in checks)), None)
    return [*filter(None, [doubt]), *_order_findings(analysis)]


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
