"""What the estimators share: prediction, reporting, storage and scikit-learn's conventions."""

from __future__ import annotations

import functools
import inspect
import os
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from fastcomp._choice.findings import WARNED
from fastcomp._choice.fitted import FittedRule, fit_rule
from fastcomp._choice.interface import ChoiceModel
from fastcomp._choice.policy import Predictions
from fastcomp._data.cohort import read_cohort
from fastcomp._engine.weights import user_weights
from fastcomp._outcomes.basis import Designs
from fastcomp._report.summary import summarise
from fastcomp._report.tables import Summary
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import FastcompWarning
from fastcomp._runtime.threads import serial_blas
from fastcomp._storage import files, pickles


class NotFittedError(ValueError, AttributeError):
    """The rule was used before `fit`."""


class Rule:
    """An estimator. A subclass names its choice model, and takes its settings in `__init__`."""

    _model: ClassVar[type[ChoiceModel]]

    def _fit(self, X: Any, treatment: Any, outcomes: Any) -> Self:
        settings = self._model.settings_type.check(self.get_params(deep=False))
        with serial_blas():
            cohort = read_cohort(X, treatment, outcomes, settings.missing, settings.lower_is_better)
            fitted = fit_rule(self._model, cohort, settings)
        self._adopt(fitted)
        for finding in fitted.findings:
            if finding.code in WARNED:
                warnings.warn(finding.message, FastcompWarning, stacklevel=3)
        return self

    def _attributes(self, fitted: FittedRule) -> dict[str, Any]:
        schema, training = fitted.schema, fitted.training
        coefficients = fitted.choice.coefficients(schema)
        return {
            "_state": fitted,
            "weights_": training.weights.copy(),
            "accuracy_": training.accuracy,
            "theta_": fitted.theta,
            "theta_names_": schema.terms(fitted.policy.utility_basis.columns),
            "loglik_": fitted.choice.loglik,
            "arms_": schema.arm_labels(np.arange(len(schema.arms))),
            "outcome_names_": list(schema.outcomes),
            "n_patients_": training.n,
            "n_dropped_": training.n_dropped,
            "findings_": fitted.findings,
            **{f"{name}_": each.values for name, each in coefficients.items()},
        }

    def _adopt(self, fitted: FittedRule) -> Self:
        vars(self).update(self._attributes(fitted))
        return self

    _state: FittedRule
    weights_: Floats
    accuracy_: float
    theta_: Floats
    theta_names_: list[str]
    loglik_: float
    arms_: np.ndarray
    outcome_names_: list[str]
    n_patients_: int
    n_dropped_: int
    findings_: tuple[Any, ...]
    outcome_model: Any
    n_jobs: int | None
    random_state: Any

    @property
    def _fitted(self) -> FittedRule:
        if not hasattr(self, "_state"):
            raise NotFittedError("This rule is not fitted. Call fit(X, treatment, outcomes) first.")
        return self._state

    def _designs(self, X: Any) -> Designs:
        return Designs(self._fitted.schema.covariates(X))

    @serial_blas()
    def _predictions(self, X: Any) -> Predictions:
        fitted = self._fitted
        return fitted.policy.predict(self._designs(X), fitted.settings)

    def predict(self, X: Any) -> np.ndarray:
        """The recommended arm, in the labels that were fitted."""
        return self._fitted.schema.arm_labels(self._predictions(X).recommended)

    def decision_function(self, X: Any) -> Floats:
        """D(x), the gain in utility from `arms_[1]`. Zero or more favours that arm."""
        return self._predictions(X).gains[:, 0]

    @serial_blas()
    def predict_weights(self, X: Any) -> Floats:
        """Each patient's weights, (n, K), in the outcomes' own units. Rows sum to one."""
        policy = self._fitted.policy
        return user_weights(policy.weights(self._designs(X), self._fitted.settings), policy.scales)

    @serial_blas()
    def predict_contrasts(self, X: Any) -> Floats:
        """R(x), (n, K): how much better `arms_[1]` makes each outcome, in its own units."""
        policy = self._fitted.policy
        return policy.outcomes.contrasts(self._designs(X))[:, 0] * policy.scales

    def summary(self) -> Summary:
        """The estimates, the rule, and any reason to doubt them."""
        return summarise(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule for `fastcomp.load`. The file holds no patient rows and no code."""
        files.write(self._fitted, path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {name: getattr(self, name) for name in self._defaults()}
        if deep and hasattr(self.outcome_model, "get_params"):
            nested = self.outcome_model.get_params()
            params.update({f"outcome_model__{name}": value for name, value in nested.items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings. They take effect at the next `fit`."""
        prefix = "outcome_model__"
        nested = {name: params.pop(name) for name in list(params) if name.startswith(prefix)}
        unknown = [name for name in params if name not in self._defaults()]
        if not hasattr(params.get("outcome_model", self.outcome_model), "set_params"):
            unknown += nested
        if unknown:
            raise ValueError(
                f"Unknown option {unknown[0]!r}. Use one of {', '.join(self._defaults())}."
            )
        vars(self).update(params)
        if nested:
            self.outcome_model.set_params(**{k.removeprefix(prefix): v for k, v in nested.items()})
        return self

    @classmethod
    @functools.cache
    def _defaults(cls) -> dict[str, Any]:
        """The estimator's own settings, whatever a user's subclass adds."""
        owner = next(base for base in cls.__mro__ if "_model" in vars(base))
        return {name: p.default for name, p in inspect.signature(owner).parameters.items()}

    def __getstate__(self) -> dict[str, Any]:
        fitted = getattr(self, "_state", None)
        derived = self._attributes(fitted) if fitted else {}
        return pickles.pack({k: v for k, v in vars(self).items() if k not in derived}, fitted)

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, fitted = pickles.unpack(state)
        vars(self).update(self._defaults() | attributes)
        if fitted:
            self._adopt(fitted)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True))

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if repr(value) != repr(self._defaults()[name])
        )
        return f"{type(self).__name__}({', '.join(changed)})"
