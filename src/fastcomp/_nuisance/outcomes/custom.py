"""The user's own outcome models, each fitted within each arm.

An effect is the difference between two arms' fits. That is the T-learner (Künzel, Sekhon, Bickel
and Yu, Proceedings of the National Academy of Sciences 116, 2019).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.interface import OutcomeData, OutcomeModel, held_out_fits
from fastcomp._nuisance.outcomes.model_parts import frozen_predictors, is_classifier
from fastcomp._nuisance.outcomes.user_models import (
    ModelInputs,
    class_probabilities,
    first_that_works,
    require_estimator,
    seeded_copy,
)
from fastcomp._runtime.arrays import Floats, at_arms
from fastcomp._runtime.constants import ZERO_CONTRAST

_MOST_CLASSES = 20  # a round limit; it decides only whether a classifier is refused
_MUST_REFIT = (
    "An outcome model is fitted afresh within each arm, and the effects are the differences "
    "between those fits. Pass a model that learns when it is fitted."
)


@dataclass(frozen=True)
class ArmModel:
    """The user's model of one outcome in one arm, fitted in the user's units."""

    model: Any  # None where the outcome took a single value
    values: Floats  # that value, or a classifier's classes; empty for a regressor
    feeding: ModelInputs = field(default_factory=ModelInputs)  # its inputs, by their saved name

    @classmethod
    def fit(cls, model: Any, inputs: ModelInputs, patients: Cohort, k: int) -> ArmModel:
        """Return the model, fitted to outcome k of one arm's patients."""
        y = patients.outcomes[:, k]
        name = patients.schema.outcomes[k]
        values, codes = np.unique(y, return_inverse=True)
        if len(values) == 1:
            return cls(None, values)

        if not is_classifier(model):
            inputs.fit(model, patients, y)
            if not hasattr(model, "predict"):
                raise TypeError(
                    f"outcome_model must have a predict method once fitted: {model!r} has none."
                )
            return cls(model, np.zeros(0), inputs)

        if len(values) > _MOST_CLASSES:
            raise ValueError(
                f"A classifier for the outcome {name!r} can have at most {_MOST_CLASSES} classes, "
                f"and this outcome takes {len(values)} values. Give it a regressor."
            )
        inputs.fit(model, patients, codes)
        if not hasattr(model, "predict_proba"):
            raise ValueError(
                f"The model of the outcome {name!r} is a classifier without predict_proba, so it "
                "gives no means. Use one with probabilities (such as voting='soft'), or a "
                "regressor."
            )
        return cls(model, values, inputs)

    def predict(self, X: Floats) -> Floats:
        """Return the means (n,). A classifier's weighs its classes by their probabilities."""
        if not len(X):
            return np.zeros(0)
        if self.model is None:
            return np.full(len(X), self.values.item())
        try:
            inputs = self.feeding.inputs(X)
            if len(self.values):
                return class_probabilities(self.model, inputs, len(self.values)) @ self.values
            return np.reshape(self.model.predict(inputs), len(X))
        except ValueError as error:
            error.add_note(
                "An outcome model is fitted within one arm, and then predicts for every patient. "
                "If an arm lacks some level, give the encoder handle_unknown='ignore'."
            )
            raise


@dataclass(frozen=True)
class CustomOutcomes(OutcomeModel):
    """The user's own model of each outcome, within each arm."""

    name = "custom outcomes"
    records = {"arm model": ArmModel, "feeding": ModelInputs}
    holds_code = True
    takes_any_sample = False

    fits: tuple[tuple[ArmModel, ...], ...]  # by outcome, and then by arm
    factors: Floats  # standardise the user's outcomes
    names: Sequence[str]

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        """Return True or raise, for this is the last kind that is asked."""
        if isinstance(specification, str):
            raise TypeError(
                'outcome_model must be "flexible", "pooled", "linear" or a model, not '
                f"{specification!r}."
            )
        require_estimator(specification, "outcome_model")
        recalibrates = hasattr(specification, "ensemble")  # as CalibratedClassifierCV has
        if frozen_predictors(specification) and not recalibrates:
            raise ValueError(f"outcome_model is frozen, or has a frozen part. {_MUST_REFIT}")
        return True

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        cohort = data.cohort
        arm_cohorts = [cohort.take(cohort.arms == arm) for arm in range(cohort.n_arms)]

        def fit_arms(k: int, inputs: ModelInputs) -> tuple[ArmModel, ...]:
            by_arm = []
            for patients in arm_cohorts:
                model = seeded_copy(data.specifications[k], stream)
                by_arm.append(ArmModel.fit(model, inputs, patients, k))
            inputs.try_gaps(cohort.X, [fit.predict for fit in by_arm])
            return tuple(by_arm)

        fits = tuple(
            first_that_works(model, cohort.schema.encoder, partial(fit_arms, k))
            for k, model in enumerate(data.specifications)
        )
        return cls(fits, data.factors, cohort.schema.outcomes)

    def described(self, data: OutcomeData) -> Self:
        """Return the model, after refusing one whose fits cannot differ between the arms."""
        all_means = self.means(data.designs)
        for k, name in enumerate(self.names):
            means = all_means[..., k]
            same_in_all_arms = np.ptp(means, axis=1).max() <= ZERO_CONTRAST
            # A model may learn one constant, as a median does from an outcome that is mostly zero.
            is_the_median = np.abs(means - np.median(data.observed[:, k])).max() <= ZERO_CONTRAST
            if same_in_all_arms and not is_the_median:
                raise ValueError(
                    f"The model of {name!r} predicts the same under every arm. {_MUST_REFIT}"
                )
        return self

    def means(self, designs: Designs) -> Floats:
        n_arms = len(self.fits[0])
        means = np.empty((len(designs.X), n_arms, len(self.fits)))
        for k, by_arm in enumerate(self.fits):
            for arm, fit in enumerate(by_arm):
                means[:, arm, k] = fit.predict(designs.X) * self.factors[k]
            if not np.isfinite(means[:, :, k]).all():
                raise ValueError(
                    f"The outcome model of {self.names[k]!r} predicts missing or infinite "
                    "values. Use a model that gives every patient a number."
                )
        return means

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return cross-validated residuals, for a flexible model's own are too small."""
        cohort = data.cohort
        residuals = data.observed  # a new array
        for held_out, fit in held_out_fits(self, data, stream):
            means = fit.means(Designs(cohort.X[held_out]))
            residuals[held_out] -= at_arms(means, cohort.arms[held_out])
        return residuals
