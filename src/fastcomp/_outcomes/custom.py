"""The user's own outcome models, each fitted within each arm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import locate
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.linear import LinearOutcomes, drop_rounding
from fastcomp._outcomes.user_models import Feeding, is_classifier, require_estimator
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing

MOST_CLASSES = 20


def models_by_outcome(outcome_model: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(outcome_model, Mapping):
        chosen = {locate([key], names, "outcome_model")[0]: m for key, m in outcome_model.items()}
        models = [chosen[k] for k in sorted(chosen)]
    elif isinstance(outcome_model, list | tuple):
        models = list(outcome_model)
    else:
        models = [outcome_model] * len(names)
    if len(models) != len(names):
        raise ValueError(f"outcome_model needs one model for each of {listing(names)}.")
    for model in models:
        if model is not None:
            require_estimator(model, "outcome_model")
    return models


@dataclass(frozen=True)
class ArmModel:
    """The user's model of one outcome in one arm, fitted in the user's units."""

    model: Any  # None where the outcome took a single value
    values: Floats  # that value, or a classifier's classes
    feeding: Feeding = field(default_factory=Feeding)

    @classmethod
    def fit(cls, model: Any, feeding: Feeding, patients: Cohort, k: int) -> ArmModel:
        y, name = patients.outcomes[:, k], patients.schema.outcomes[k]
        values, codes = np.unique(y, return_inverse=True)
        if len(values) == 1:
            return cls(None, values)
        classifier = is_classifier(model)
        if classifier and len(values) > MOST_CLASSES:
            raise ValueError(
                f"A classifier for the outcome {name!r} can have at most {MOST_CLASSES} classes, "
                f"and this outcome takes {len(values)} values. Give it a regressor."
            )
        feeding.fit(model, patients.X, codes if classifier else y, patients.weights)
        if classifier and not hasattr(model, "predict_proba"):
            raise ValueError(
                f"The model of the outcome {name!r} is a classifier without predict_proba, so it "
                "gives no means. Use one with probabilities (such as voting='soft'), or a "
                "regressor."
            )
        if not (classifier or hasattr(model, "predict")):
            raise TypeError(
                f"outcome_model must have a predict method once fitted: {model!r} has none."
            )
        return cls(model, values if classifier else values[:0], feeding)

    def predict(self, X: Floats) -> Floats:
        if self.model is None or not len(X):
            return np.full(len(X), self.values.sum())
        try:
            if len(self.values):
                return self.model.predict_proba(self.feeding.inputs(X)) @ self.values
            return np.reshape(self.model.predict(self.feeding.inputs(X)), len(X))
        except ValueError as error:
            error.add_note(
                "An outcome model is fitted within one arm, and then predicts for every patient. "
                "If an arm lacks some level, give the encoder handle_unknown='ignore'."
            )
            raise


@dataclass(frozen=True)
class CustomOutcomes:
    """The user's models, each fitted within each arm. None stands for least squares."""

    fits: tuple[tuple[ArmModel, ...] | None, ...]
    linear: LinearOutcomes
    factors: Floats  # standardise the user's outcomes
    names: Sequence[str]

    @property
    def notes(self) -> list[str]:
        notes = (fit.feeding.note for by_arm in self.fits for fit in by_arm or ())
        return [note for note in dict.fromkeys(notes) if note]

    def means(self, designs: Designs) -> Floats:
        means = self.linear.means(designs)
        for k, by_arm in enumerate(self.fits):
            for arm, fit in enumerate(by_arm or ()):
                means[:, arm, k] = fit.predict(designs.X) * self.factors[k]
            if not np.isfinite(means[:, :, k]).all():
                raise ValueError(
                    f"The outcome model of {self.names[k]!r} predicts missing or infinite "
                    "values. Use a model that gives every patient a number."
                )
        return means

    def contrasts(self, designs: Designs) -> Floats:
        means = self.means(designs)
        return drop_rounding(means[:, 1:] - means[:, :1])
