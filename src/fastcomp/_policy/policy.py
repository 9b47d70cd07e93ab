"""What recommends an arm, whichever model of the clinician its weights came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.contraindications import Contraindications
from fastcomp._engine.best_arm import best_arms, decision_values, tie_breaking
from fastcomp._engine.weights import log_odds, patient_weights, user_weights
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._policy.settings import Settings
from fastcomp._runtime.arrays import Bools, Floats, Ints, pick, without_noise


@dataclass(frozen=True)
class Policy:
    """All that a recommendation needs, on the standardised scale."""

    outcomes: OutcomeModels
    scales: Floats  # the outcomes' standard deviations
    utility_basis: Basis
    samples: Floats  # (m, K - 1, d): the values of theta that the weights are averaged over
    constant_weights: Floats  # (K,): the answer when d is 1
    contraindications: Contraindications | None = None

    def allowed(self, X: Floats) -> Bools | None:
        """Return the arms (n, arms) that these patients may have, or None if all may have all."""
        return None if self.contraindications is None else self.contraindications.allowed(X)

    @property
    def constant(self) -> bool:
        """Whether all patients share their weights."""
        return self.utility_basis.size == 1

    @property
    def theta(self) -> Floats:
        """The (K - 1, d) log-odds of each weight against the last, on the utility basis."""
        return log_odds(self.constant_weights) if self.constant else self.samples.mean(axis=0)

    def weights(self, designs: Designs, settings: Settings) -> Floats:
        """Return each patient's standardised weights (n, K)."""
        design = designs[self.utility_basis]
        return patient_weights(
            settings.engine, design, self.samples, self.constant_weights, settings.threads
        )

    def predict(self, designs: Designs, settings: Settings) -> Predictions:
        """Return the effects and the weights of these patients."""
        contrasts = self.outcomes.contrasts(designs)
        return Predictions(self, designs, contrasts, self.weights(designs, settings))


@dataclass(frozen=True)
class Predictions:
    """A policy's view of some patients."""

    policy: Policy
    designs: Designs
    contrasts: Floats  # (n, arms - 1, K): standardised, against the first arm
    weights: Floats  # (n, K): standardised

    @cached_property
    def allowed(self) -> Bools | None:
        """The arms that each patient may have, or None if all may have all."""
        return self.policy.allowed(self.designs.X)

    @cached_property
    def recommended(self) -> Ints:
        """Each patient's best arm."""
        return best_arms(self.weights, self.contrasts, self.allowed)

    @cached_property
    def by_each_outcome(self) -> Ints:
        """Each patient's best arm (K, n) by each outcome alone."""
        alone = np.eye(len(self.policy.scales))
        return np.array([best_arms(only, self.contrasts, self.allowed) for only in alone])

    @property
    def conflicted(self) -> Bools:
        """Whose best arm depends on the weights. An arm best for each outcome is best for any."""
        return np.asarray(np.ptp(self.by_each_outcome, axis=0) > 0)

    @property
    def gains(self) -> Floats:
        """Each later arm's utility less the first's, (n, arms - 1), in the user's units."""
        total = (self.weights / self.policy.scales).sum(axis=1)
        weights = tie_breaking(self.weights)
        by_arm = [decision_values(weights, each) for each in self.contrasts.swapaxes(0, 1)]
        return np.column_stack(by_arm) / total[:, None]

    def mean_outcome(self, k: int, cohort: Cohort) -> float:
        """Return an outcome's fitted mean under the rule, in its own units and direction."""
        standardised = cohort.mean(pick(self.means[..., k], self.recommended))
        scale = self.policy.scales[k]
        return float(without_noise(standardised * scale * cohort.schema.signs[k], scale))

    @property
    def user_weights(self) -> Floats:
        """The weights (n, K) for the outcomes in their own units."""
        return user_weights(self.weights, self.policy.scales)

    @property
    def means(self) -> Floats:
        """The standardised mean outcomes (n, arms, K)."""
        return self.policy.outcomes.means(self.designs)


def user_theta(basis: Basis, theta: Floats, scales: Floats) -> Floats:
    """Return theta for the user's own covariates, and for outcomes in their own units."""
    converted = basis.to_user(theta)
    converted[..., 0] -= np.log(scales[:-1] / scales[-1])
    return converted
