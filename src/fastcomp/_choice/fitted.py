"""A fitted rule's whole state: what it predicts from and what it reports. No patient rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._choice.findings import check_all
from fastcomp._choice.interface import ChoiceModel
from fastcomp._choice.policy import Policy, Predictions, user_theta
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._engine.weights import exchange_rates, patient_weights, user_weights
from fastcomp._runtime.arrays import Floats, pick
from fastcomp._runtime.cautions import Finding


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


@dataclass(frozen=True)
class FittedRule:
    settings: Settings
    schema: Schema
    policy: Policy
    choice: ChoiceModel
    training: Training
    findings: tuple[Finding, ...]

    @property
    def theta(self) -> Floats:
        return user_theta(self.policy.utility_basis, self.policy.theta, self.policy.scales)

    @property
    def fingerprint(self) -> tuple[float, ...]:
        """Enough to tell this rule from one with other data, weights or models."""
        training = self.training
        return (*training.weights.tolist(), *training.recommended, self.choice.loglik)

    @property
    def theta_terms(self) -> list[str]:
        """Labels of theta, flattened."""
        terms, outcomes = self.schema.terms(self.policy.utility_basis.columns), self.schema.outcomes
        if len(outcomes) == 2:
            return terms
        return [f"{outcome}: {term}" for outcome in outcomes[:-1] for term in terms]

    @property
    def rate_quartiles(self) -> Floats:
        """(3, K, K): how much of the last axis's outcome one of the middle axis's is worth."""
        rates, scales = self.training.rate_quartiles, self.policy.scales
        if rates is None:
            rates = np.array([exchange_rates(self.weight_quartiles[0, 1])] * 3)
        return rates * scales / scales[:, None]

    @property
    def weight_quartiles(self) -> Floats:
        """Where they were not kept, each is the weights of a patient with average covariates."""
        if self.training.weight_quartiles is not None:
            return self.training.weight_quartiles
        policy = self.policy
        centre = np.eye(1, policy.utility_basis.size)
        if policy.utility_basis.size > 1:  # a raw basis is not centred
            columns = list(policy.utility_basis.columns)
            means = self.training.moments[: 2 * len(self.schema.encoder.sources) : 2]
            centre[0, 1:] = (
                means[columns] - policy.utility_basis.centre
            ) @ policy.utility_basis.transform
        weights = patient_weights(
            self.settings.engine, centre, policy.samples, policy.constant_weights, 1
        )
        return np.repeat([weights, user_weights(weights, policy.scales)], 3, axis=1)


def _quartiles(cohort: Cohort, predictions: Predictions) -> dict[str, Any]:
    weights, size = predictions.weights, predictions.weights.shape[1]
    rates = np.ones((3, size, size))
    for k, other in zip(*np.triu_indices(size, 1), strict=True):
        rates[:, k, other] = cohort.quartiles(weights[:, k] / weights[:, other])
        rates[:, other, k] = 1 / rates[::-1, k, other]
    both = np.array([cohort.quartiles(weights), cohort.quartiles(predictions.user_weights)])
    return {"weight_quartiles": both, "rate_quartiles": rates}


def fit_rule(model: type[ChoiceModel], cohort: Cohort, settings: Settings) -> FittedRule:
    analysis = model.fit(cohort, settings)
    predictions, choice, n = analysis.predictions, analysis.choice, len(cohort.X)
    policy, recommended = predictions.policy, predictions.recommended
    quartiles: dict[str, Any] = {}
    if policy.constant:  # rounding undoes a grid's trip to the standardised scale and back
        exact = user_weights(policy.constant_weights, policy.scales)
        weights = np.array([float(f"{weight:.14g}") for weight in exact])
    else:
        weights = cohort.mean(predictions.user_weights)
        quartiles = _quartiles(cohort, predictions)
    training = Training(
        n=n,
        n_dropped=cohort.n_dropped,
        recommended=tuple(np.bincount(recommended, minlength=cohort.n_arms).tolist()),
        moments=cohort.moments(),
        weights=weights,
        accuracy=float(cohort.mean(pick(choice.probabilities(predictions), recommended))),
        sampling=cohort.sampling_moments(),
        received=np.bincount(cohort.arms, cohort.weights) / cohort.mass.sum(),
        as_given=cohort.as_given,
        **quartiles,
    )
    policy = replace(policy, outcomes=policy.outcomes.described(analysis.outcome_data))
    findings = tuple(check_all(analysis).findings)
    choice = choice.described(analysis, findings)
    return FittedRule(settings, cohort.schema, policy, choice, training, findings)
