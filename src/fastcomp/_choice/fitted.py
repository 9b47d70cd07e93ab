"""A fitted rule's whole state: what it predicts from and what it reports. No patient rows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._choice.findings import check_all, without_chance_separation
from fastcomp._choice.interface import Analysis, ChoiceModel
from fastcomp._choice.limit import Bound, loosened
from fastcomp._choice.policy import Policy, Predictions, user_theta
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._data.ranges import Range
from fastcomp._data.small_cells import count_kept
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.weights import exchange_rates, patient_weights, user_weights
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.exploding_means import MeansCheck, outcome_ranges
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.cautions import Finding, warn
from fastcomp._runtime.evidence import STRONG, loglik_needed


@dataclass(frozen=True)
class Training:
    """Totals and means over the patients that the rule was fitted on."""

    n: int
    n_dropped: int
    recommended: tuple[int, ...]  # how many patients each arm is best for
    moments: Floats  # identify the cohort
    weights: Floats  # in the user's units
    accuracy: float
    sampling: tuple[tuple[float, ...], ...] = ((), ())  # identify its sample weights and its groups
    # Rules of format 1 lack these, and constant weights need no quartiles.
    received: Floats | None = None  # the share in each arm
    weight_quartiles: Floats | None = None  # (2, 3, K): standardised, then in the user's units
    rate_quartiles: Floats | None = None  # (3, K, K): of one standardised weight over another
    as_given: tuple[float, ...] = ()  # identifies the rows, if some had a weight of zero
    arms_predictable: bool = True  # whether there is strong evidence that X predicts the arms
    outcome_ranges: tuple[Range, ...] = ()
    n_barred: tuple[int, ...] = ()  # from each arm, if there are contraindications; zero if few
    bound: Bound | None = None  # of a limit
    limited_mean: float | None = None  # the rule's fitted mean of that outcome
    n_tied: int = 0  # patients whose arm would change, were its weight any lower
    fingerprint: Fingerprint | None = None  # rules before format 5 lack it


@dataclass(frozen=True)
class FittedRule:
    """What is saved. Its fields, and theirs, are the file format."""

    settings: Settings
    schema: Schema
    policy: Policy
    choice: ChoiceModel
    training: Training
    findings: tuple[Finding, ...]

    @property
    def theta(self) -> Floats:
        """Theta for the user's own covariates and units."""
        return user_theta(self.policy.utility_basis, self.policy.theta, self.policy.scales)

    def designs(self, X: Floats) -> Designs:
        """Return the designs of encoded patients, with a warning if their means are impossible."""
        designs = Designs(X)
        policy = self.policy
        if policy.contraindications:
            policy.contraindications.require_an_arm(policy.allowed(X))
        check = MeansCheck(
            policy.outcomes, self.schema, policy.scales, self.training.outcome_ranges
        )
        for finding in check.of_patients(designs):
            warn(finding)
        return designs

    @property
    def signature(self) -> tuple[float, ...]:
        """Enough to tell this rule from one with other data, weights or models."""
        training = self.training
        return (*training.weights.tolist(), *training.recommended, self.choice.loglik)

    @property
    def like_a_trial(self) -> bool:
        """Whether the choice model has nothing to say: nobody chose, and no weight is learned."""
        return not (self.settings.learns_weights or self.training.arms_predictable)

    @property
    def theta_terms(self) -> list[str]:
        """The labels of theta, flattened."""
        terms = self.schema.terms(self.policy.utility_basis.columns)
        outcomes = self.schema.outcomes
        if len(outcomes) == 2:
            return terms
        return [f"{outcome}: {term}" for outcome in outcomes[:-1] for term in terms]

    @property
    def rate_quartiles(self) -> Floats:
        """The quartiles (3, K, K) of how much of the last axis's outcome one of the other's is."""
        rates = self.training.rate_quartiles
        if rates is None:
            rates = np.array([exchange_rates(self.weight_quartiles[0, 1])] * 3)
        return rates * self.policy.scales / self.policy.scales[:, None]

    @property
    def weight_quartiles(self) -> Floats:
        """The quartiles (2, 3, K) of the weights, standardised and then in the user's units.

        Where they were not kept, each is the weights of a patient with average covariates.
        """
        if self.training.weight_quartiles is not None:
            return self.training.weight_quartiles
        policy = self.policy
        basis = policy.utility_basis
        average_patient = np.eye(1, basis.size)
        if basis.size > 1:  # a raw basis is not centred
            means = self.training.moments[: 2 * len(self.schema.encoder.sources) : 2]
            average_patient[0, 1:] = (means[list(basis.columns)] - basis.centre) @ basis.transform
        weights = patient_weights(
            self.settings.engine, average_patient, policy.samples, policy.constant_weights, 1
        )
        return np.repeat([weights, user_weights(weights, policy.scales)], 3, axis=1)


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


def _arms_predictable(analysis: Analysis) -> bool:
    """Return whether a model of the arms beats their shares, by a likelihood-ratio test."""
    cohort = analysis.cohort
    of_shares = cohort.sample_weights @ cohort.lottery_scores
    gain = max(analysis.plain.loglik, analysis.choice.loglik) - of_shares
    n_slopes = (analysis.design.shape[1] - 1) * (cohort.n_arms - 1)
    return bool(gain > loglik_needed(STRONG, n_slopes))


def _count_barred(cohort: Cohort) -> tuple[int, ...]:
    if cohort.schema.contraindications is None:
        return ()
    return tuple(
        count_kept(np.count_nonzero(~cohort.could_have(arm))) for arm in range(cohort.n_arms)
    )


def _limit_kept(analysis: Analysis) -> dict[str, Any]:
    """Return the fields of Training that describe a limit, and refuse one that cannot be met."""
    if analysis.settings.limit is None:
        return {}
    cohort = analysis.cohort
    predictions = analysis.predictions
    bound = Bound.of(analysis.settings.limit, cohort)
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
        arms_predictable=_arms_predictable(analysis),
        outcome_ranges=outcome_ranges(cohort),
        n_barred=_count_barred(cohort),
        fingerprint=None if cohort.hashes is None else Fingerprint.of(cohort.hashes),
        **_quartiles(cohort, predictions),
        **_limit_kept(analysis),
    )


def fit_rule(model: type[ChoiceModel], cohort: Cohort, settings: Settings) -> FittedRule:
    """Fit a choice model, check it, and keep what the rule needs."""
    settings = settings.for_cohort(cohort)
    analysis = without_chance_separation(model.fit(cohort, settings))
    training = _training(analysis)
    policy = analysis.predictions.policy
    policy = replace(policy, outcomes=policy.outcomes.described(analysis.outcome_data))
    findings = tuple(check_all(analysis).findings)
    choice = analysis.choice.described(analysis, findings)
    return FittedRule(settings, cohort.schema, policy, choice, training, findings)
