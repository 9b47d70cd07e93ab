"""A fitted rule's whole state: what it predicts from and what it reports. No patient rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.findings import check_all
from fastcomp._choice.interface import ChoiceModel
from fastcomp._choice.policy import Policy
from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort, Schema
from fastcomp._engine.weights import user_theta, user_weights
from fastcomp._runtime.arrays import Floats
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
    def theta_terms(self) -> list[str]:
        """Labels of theta, flattened."""
        terms, outcomes = self.schema.terms(self.policy.utility_basis.columns), self.schema.outcomes
        if len(outcomes) == 2:
            return terms
        return [f"{outcome}: {term}" for outcome in outcomes[:-1] for term in terms]


def fit_rule(model: type[ChoiceModel], cohort: Cohort, settings: Settings) -> FittedRule:
    analysis = model.fit(cohort, settings)
    predictions, choice, n = analysis.predictions, analysis.choice, len(cohort.X)
    policy, recommended = predictions.policy, predictions.recommended
    if policy.constant:  # rounding undoes a grid's trip to the standardised scale and back
        exact = user_weights(policy.constant_weights, policy.scales)
        weights = np.array([float(f"{weight:.14g}") for weight in exact])
    else:
        weights = predictions.user_weights.mean(axis=0)
    training = Training(
        n=n,
        n_dropped=cohort.n_dropped,
        recommended=tuple(np.bincount(recommended, minlength=cohort.n_arms).tolist()),
        moments=cohort.moments(),
        weights=weights,
        accuracy=float(choice.probabilities(predictions)[np.arange(n), recommended].mean()),
    )
    findings = tuple(check_all(analysis).findings)
    return FittedRule(settings, cohort.schema, policy, choice, training, findings)
