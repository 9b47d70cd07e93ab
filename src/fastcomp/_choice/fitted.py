"""A fitted rule's whole state: what it predicts from and what it reports. No patient rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import ChoiceModel
from fastcomp._data.cohort import Schema
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._data.ranges import Range
from fastcomp._engine.weights import exchange_rates, user_weights
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.exploding_means import MeansCheck
from fastcomp._policy.limit import Bound
from fastcomp._policy.policy import Policy, user_theta
from fastcomp._policy.settings import Settings
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, warn


@dataclass(frozen=True)
class Training:
    """Totals and means over the patients that the rule was fitted on."""

    n: int
    n_dropped: int
    recommended: tuple[int, ...]  # how many patients each arm is best for
    moments: Floats  # identify the cohort
    weights: Floats  # in the user's units
    accuracy: float
    received: Floats  # the share in each arm
    sampling: tuple[tuple[float, ...], ...] = ((), ())  # identify its sample weights and its groups
    # Constant weights need no quartiles.
    weight_quartiles: Floats | None = None  # (2, 3, K): standardised, then in the user's units
    rate_quartiles: Floats | None = None  # (3, K, K): of one standardised weight over another
    typical: str = "the median patient"  # whom the middle quartile describes
    as_given: tuple[float, ...] = ()  # identifies the rows, if some had a weight of zero
    arms_predictable: bool = True  # whether there is strong evidence that X predicts the arms
    outcome_ranges: tuple[Range, ...] = ()
    n_barred: tuple[int, ...] = ()  # from each arm, if there are contraindications; zero if few
    bound: Bound | None = None  # of a limit
    limited_mean: float | None = None  # the rule's fitted mean of that outcome
    n_tied: int = 0  # patients whose arm would change, were its weight any lower
    fingerprint: Fingerprint | None = None  # rules before format 5 lack it
    checked: bool = True  # whether the rule's findings are from today's checks
    unseen: Floats | None = None  # (K, arms): the share whose outcome is censored or missing


@dataclass(frozen=True)
class FittedRule:
    """What is saved. Its fields, and theirs, are the file format."""

    settings: Settings
    schema: Schema
    policy: Policy
    choice: ChoiceModel
    training: Training
    findings: tuple[Finding, ...]
    withheld: Finding | None = None  # why its weights, and the arms that need them, are not given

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
    def utility_weights(self) -> Floats:
        """The mean weights in the user's units, on the scale on which they were stated, if so."""
        return self.training.weights * self.settings.total_weight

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
        """The quartiles (2, 3, K) of the weights, standardised and then in the user's units."""
        if self.training.weight_quartiles is not None:
            return self.training.weight_quartiles
        weights = self.policy.constant_weights[None]
        return np.repeat([weights, user_weights(weights, self.policy.scales)], 3, axis=1)
