"""What recommends an arm, whichever model of the clinician its weights came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._choice.settings import Settings
from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import locate
from fastcomp._engine.interface import best_arms, decision_values
from fastcomp._engine.weights import log_odds, patient_weights, user_weights
from fastcomp._outcomes.basis import Basis, Designs
from fastcomp._outcomes.interface import OutcomeData
from fastcomp._outcomes.models import OutcomeModels, kind_of
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import check_model_size
from fastcomp._runtime.seeds import streams


@dataclass(frozen=True)
class Policy:
    """All that a recommendation needs, on the standardised scale."""

    outcomes: OutcomeModels
    scales: Floats  # the outcomes' standard deviations
    utility_basis: Basis
    samples: Floats  # (m, K - 1, d): the values of theta that the weights are averaged over
    constant_weights: Floats  # (K,): the answer when d is 1

    @property
    def constant(self) -> bool:
        return self.utility_basis.size == 1

    @property
    def theta(self) -> Floats:
        return log_odds(self.constant_weights) if self.constant else self.samples.mean(axis=0)

    def weights(self, designs: Designs, settings: Settings) -> Floats:
        design, constant = designs[self.utility_basis], self.constant_weights
        return patient_weights(settings.engine, design, self.samples, constant, settings.threads)

    def predict(self, designs: Designs, settings: Settings) -> Predictions:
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
    def recommended(self) -> Ints:
        return best_arms(self.weights, self.contrasts)

    @property
    def gains(self) -> Floats:
        """Each later arm's utility less the first's, (n, arms - 1), in the user's units."""
        total = (self.weights / self.policy.scales).sum(axis=1)
        by_arm = [decision_values(self.weights, each) for each in self.contrasts.swapaxes(0, 1)]
        return np.column_stack(by_arm) / total[:, None]

    @property
    def user_weights(self) -> Floats:
        return user_weights(self.weights, self.policy.scales)

    @property
    def means(self) -> Floats:
        """(n, arms, K), standardised."""
        return self.policy.outcomes.means(self.designs)


@dataclass(frozen=True)
class Groundwork:
    """What every choice model starts from: the fitted outcomes, and the weights' covariates."""

    designs: Designs
    outcomes: OutcomeModels
    scales: Floats
    utility_basis: Basis
    contrasts: Floats
    stated: Floats | None  # standardised

    @classmethod
    def lay(cls, cohort: Cohort, settings: Settings) -> Groundwork:
        check_model_size(cohort.n_arms, min(cohort.X.shape[1] + 1, len(cohort.X)))
        designs = Designs(cohort.X, cohort.weights)
        utility = designs.basis(cohort.schema.encoder.select(settings.utility, "utility"))
        scales = cohort.spread(cohort.outcomes)
        scales[scales <= 1e-13 * np.abs(cohort.outcomes[0])] = 1  # a fold can lack a rare event
        data = settings.outcome_data(cohort, designs, scales)
        _check_arms(data)
        stated = _stated_weights(cohort, settings, scales)
        stream = streams(settings.random_state, "outcome models", 1)[0]
        outcomes = OutcomeModels.fit(data, stream)
        return cls(designs, outcomes, scales, utility, outcomes.contrasts(designs), stated)

    def predictions(
        self, basis: Basis, samples: Floats, constant: Floats, settings: Settings
    ) -> Predictions:
        policy = Policy(self.outcomes, self.scales, basis, samples, constant)
        weights = policy.weights(self.designs, settings)
        return Predictions(policy, self.designs, self.contrasts, weights)


def _stated_weights(cohort: Cohort, settings: Settings, scales: Floats) -> Floats | None:
    if settings.stated is None:
        return None
    names = cohort.schema.outcomes
    given = {locate([key], names, "utility")[0]: weight for key, weight in settings.stated}
    if len(given) != len(names) or len(settings.stated) != len(names):
        raise ValueError(
            f"utility must state one weight for each of {listing(names, 20)}. Give zero to an "
            "outcome that should not count."
        )
    weights = np.array([given[k] for k in range(len(names))]) * scales
    return weights / weights.sum()


def _check_arms(data: OutcomeData) -> None:
    cohort, designs = data.cohort, data.designs
    full, n = designs.full_basis, len(cohort.X)
    counts = np.bincount(cohort.arms, minlength=cohort.n_arms)
    if counts.min() < min(kind_of(choice).least_patients(full.size) for choice in data.choices):
        raise ValueError(
            f"Too few rows: arm {cohort.schema.arms[counts.argmin()]!r} has {counts.min()} of "
            f"{n} patients, for {cohort.X.shape[1]} covariate terms. Each arm needs at least two "
            "more patients than terms. Use fewer covariates, or merge or leave out that arm."
        )
    for arm in range(cohort.n_arms == 2, cohort.n_arms):
        received = (cohort.arms == arm) - cohort.mean(cohort.arms == arm)
        weighted = received * cohort.mass
        explained = (
            np.sum((weighted @ designs[full]) ** 2) / cohort.mass.sum() / (weighted @ received)
        )
        if explained > 1 - 1e-9 and full.size < n:
            raise ValueError(
                "The columns of X together determine the treatment, so its effect cannot be "
                "estimated. Drop the columns that were derived from the treatment."
            )


def user_theta(basis: Basis, theta: Floats, scales: Floats) -> Floats:
    converted = basis.to_user(theta)
    converted[..., 0] -= np.log(scales[:-1] / scales[-1])
    return converted
