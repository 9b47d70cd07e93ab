"""The user's own outcome models, each fitted within each arm."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._data.encoding import locate
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.linear import LinearOutcomes, drop_rounding
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing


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
            require_estimator(model, "outcome_model", "predict")
    return models


def require_estimator(model: Any, option: str, method: str) -> None:
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, method)):
        raise TypeError(f"{option} must be an instance with fit and {method}, not {model!r}.")


def seeded_copy(model: Any, stream: np.random.Generator) -> Any:
    """An unfitted copy, in which every random_state left at None is drawn from the stream."""
    fresh = getattr(model, "__sklearn_clone__", lambda: copy.deepcopy(model))()
    if hasattr(fresh, "get_params") and hasattr(fresh, "set_params"):
        for name, value in sorted(fresh.get_params().items()):
            if name.split("__")[-1] == "random_state" and value is None:
                fresh.set_params(**{name: int(stream.integers(2**31))})
    elif getattr(fresh, "random_state", 0) is None:
        fresh.random_state = int(stream.integers(2**31))
    return fresh


def _is_classifier(model: Any) -> bool:
    return hasattr(model, "predict_proba") or hasattr(model, "decision_function")


@dataclass(frozen=True)
class ArmModel:
    """The user's model of one outcome in one arm, fitted in the user's units."""

    model: Any  # None where the outcome took a single value
    values: Floats  # that value, or a classifier's classes

    @classmethod
    def fit(cls, model: Any, X: Floats, y: Floats, name: str) -> ArmModel:
        values, codes = np.unique(y, return_inverse=True)
        if len(values) == 1:
            return cls(None, values)
        classifier = _is_classifier(model)
        if classifier and (len(values) > 20 or not hasattr(model, "predict_proba")):
            raise ValueError(
                f"A classifier for the outcome {name!r} needs predict_proba and at most 20 "
                f"classes; this outcome takes {len(values)} values. Give it a regressor."
            )
        model.fit(X, codes if classifier else y)
        return cls(model, values if classifier else values[:0])

    def predict(self, X: Floats) -> Floats:
        if self.model is None or not len(X):
            return np.full(len(X), self.values.sum())
        if len(self.values):
            return self.model.predict_proba(X) @ self.values
        return np.reshape(self.model.predict(X), len(X))


@dataclass(frozen=True)
class CustomOutcomes:
    """The user's models, each fitted within each arm. None stands for least squares."""

    fits: tuple[tuple[ArmModel, ...] | None, ...]
    linear: LinearOutcomes
    factors: Floats  # standardise the user's outcomes
    names: Sequence[str]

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
