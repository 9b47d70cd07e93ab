"""What the estimators share: prediction, reporting, storage and scikit-learn's conventions."""

from __future__ import annotations

import functools
import inspect
import os
from typing import Any, ClassVar, Self

import numpy as np

from fastcomp._checks.table import warn_of
from fastcomp._checks.withholding import masked, unless_withheld, without_weights
from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.interface import ChoiceModel
from fastcomp._data.encoding import locate_pair
from fastcomp._data.outcomes import require_whole_cells_of_events
from fastcomp._data.patients import read_covariates
from fastcomp._data.reading import UserData, mentioning, read_cohort, read_tables
from fastcomp._data.small_cells import require_whole_cells
from fastcomp._engine.weights import exchange_rates, user_weights
from fastcomp._fitting import fit_rule
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._policy.policy import Predictions
from fastcomp._policy.settings import Settings
from fastcomp._report.outcome_models import effects_table
from fastcomp._report.result import Summary, TableResult
from fastcomp._report.rule import describe_rule, estimates_table
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.blas import serial_blas
from fastcomp._storage import files, pickles


class NotFittedError(ValueError, AttributeError):
    """The rule was used before `fit`.

    Examples
    --------
    >>> fc.LogitRule().predict([[0.5, 1.0]])
    Traceback (most recent call last):
    fastcomp...NotFittedError: ...
    """


def _by_arm(values: Floats) -> Floats:
    """From the later arms' values, on the second axis: the only one's, or all with a zero first."""
    return values[:, 0] if values.shape[1] == 1 else np.insert(values, 0, 0, axis=1)


def refuse_sampling(model: type[ChoiceModel], sample_weight: Any, groups: Any) -> None:
    for name, given in (("sample_weight", sample_weight), ("groups", groups)):
        if given is not None and not model.takes_sampling:
            raise ValueError(
                f"The {model.label} takes each row as one independent patient, so it cannot use "
                f"{name} here. Use LogitRule, which takes sample_weight and groups."
            )


class Rule:
    """An estimator. A subclass names its choice model, and takes its settings in `__init__`."""

    _model: ClassVar[type[ChoiceModel]]

    def _settings(self) -> Settings:
        return self._model.settings_type.check(self.get_params(deep=False))

    def _fit(self, data: UserData) -> Self:
        settings = self._settings()
        refuse_sampling(self._model, data.sample_weight, data.groups)
        with serial_blas():
            cohort = read_cohort(read_tables(data, None), settings.missing, settings.coding)
            with mentioning(cohort.dropped_note):
                require_whole_cells(cohort.schema.arms, cohort.arms)
                require_whole_cells_of_events(cohort)
                fitted, findings = fit_rule(self._model, cohort, settings)
        self._adopt(fitted)
        warn_of(findings)
        return self

    def _attributes(self, fitted: FittedRule) -> dict[str, Any]:
        schema, training = fitted.schema, fitted.training
        names = np.array(schema.encoder.names, dtype=object)
        of_weights = {
            "weights_": training.weights.copy(),
            "accuracy_": training.accuracy,
            "theta_": fitted.theta,
            **{f"{name}_": x.values for name, x in fitted.choice.coefficients(schema).items()},
        }
        return {
            "_state": fitted,
            "theta_names_": schema.terms(fitted.policy.utility_basis.columns),
            "loglik_": fitted.choice.loglik,
            "arms_": schema.arm_labels(np.arange(len(schema.arms))),
            "outcome_names_": list(schema.outcomes),
            "n_features_in_": len(schema.encoder.names),
            **({"feature_names_in_": names} if schema.encoder.named else {}),
            "n_patients_": training.n,
            "n_dropped_": training.n_dropped,
            "findings_": fitted.findings,
            "effects_": effects_table(fitted),
            **{name: masked(x, fitted.withheld) for name, x in of_weights.items()},
        }

    def _adopt(self, fitted: FittedRule) -> Self:
        vars(self).pop("feature_names_in_", None)  # an earlier fit's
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
    effects_: TableResult | None
    outcome_model: Any
    n_jobs: int | None
    random_state: Any

    @property
    def _fitted(self) -> FittedRule:
        if not hasattr(self, "_state"):
            raise NotFittedError("This rule is not fitted. Call fit(X, treatment, outcomes) first.")
        return self._state

    def _designs(self, X: Any) -> Designs:
        return self._fitted.designs(read_covariates(X, self._fitted.schema.encoder))

    def _predictions(self, X: Any) -> Predictions:
        return self._fitted.policy.predict(self._designs(X), self._fitted.settings)

    def _recommending(self, X: Any) -> Predictions:
        return without_weights(self._predictions(X), self._fitted.withheld)

    @serial_blas()
    def predict(self, X: Any) -> np.ndarray:
        """Recommend an arm for each patient.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n,) array
            The arm of highest utility that is not barred, in the labels that were fitted.

        Raises
        ------
        ValueError
            If the weights are withheld, and some patient's best arm depends on them.
        """
        return self._fitted.schema.arm_labels(self._recommending(X).recommended)

    @serial_blas()
    def decision_function(self, X: Any) -> Floats:
        """Compute each patient's gain in utility over the first arm, `arms_[0]`.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n,) or (n, arms) array
            With two arms, the gain from `arms_[1]`, which is recommended at zero or more. With
            more arms, a column for each, of which the first is zero. A barred arm's utility is
            minus infinity. The weights are those of `predict_weights`, which sum to one.

        Raises
        ------
        ValueError
            As `predict` does. If no arm depends on withheld weights, the gains are under equal
            standardised ones.
        """
        predictions = self._recommending(X)
        if predictions.allowed is None:
            return _by_arm(predictions.gains)
        utilities = np.where(predictions.allowed, np.insert(predictions.gains, 0, 0, 1), -np.inf)
        return utilities[:, 1] - utilities[:, 0] if utilities.shape[1] == 2 else utilities

    @serial_blas()
    def predict_weights(self, X: Any) -> Floats:
        """Compute the weight that each outcome has for each patient.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, K) array
            Weights for the outcomes in their own units. Each row sums to one. They are NaN if
            they are withheld.
        """
        policy = self._fitted.policy
        weights = policy.weights(self._designs(X), self._fitted.settings)
        return unless_withheld(user_weights(weights, policy.scales), self._fitted.withheld)

    @serial_blas()
    def predict_contrasts(self, X: Any) -> Floats:
        """Estimate how much better than the first arm the others make each outcome.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, K) or (n, arms, K) array
            In the outcomes' own units, turned so that a positive number is a benefit. With two
            arms it is for `arms_[1]`. With more there is a row for each, and the first is zero.
        """
        policy = self._fitted.policy
        return _by_arm(policy.outcomes.contrasts(self._designs(X)) * policy.scales)

    @serial_blas()
    def predict_outcomes(self, X: Any) -> Floats:
        """Estimate each patient's mean outcomes under each arm.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, arms, K) array
            In the outcomes' own units and direction, with arms in the order of `arms_`.
        """
        policy = self._fitted.policy
        return policy.outcomes.means(self._designs(X)) * policy.scales * self._fitted.schema.signs

    @serial_blas()
    def predict_proba(self, X: Any) -> Floats:
        """Estimate what clinicians would choose, with their errors and habits.

        Parameters
        ----------
        X : array or data frame
            One row for each patient, with the columns that the rule was fitted on.

        Returns
        -------
        (n, arms) array
            The chance of each arm, in the order of `arms_`. It is NaN if the weights are withheld.
        """
        chances = self._fitted.choice.probabilities(self._predictions(X))
        return unless_withheld(chances, self._fitted.withheld)

    def exchange_rate(self, outcome: str | int, price: str | int, X: Any = None) -> Any:
        """Say how much of one outcome is worth one unit of another.

        Parameters
        ----------
        outcome : str or int
            The name or position of the outcome that is being priced, such as life years.
        price : str or int
            The outcome that it is priced in, such as cost.
        X : array or data frame, optional
            Patients to give a rate for. Without it, the rate is the median over the patients that
            the rule was fitted on.

        Returns
        -------
        float or (n,) array
            The weight of `outcome` over that of `price`. It is infinite if `price` has no weight,
            and NaN if the weights are withheld.
        """
        k, other = locate_pair(outcome, price, self._fitted.schema.outcomes)
        if X is None:
            return unless_withheld(
                float(self._fitted.rate_quartiles[1, k, other]), self._fitted.withheld
            )
        return exchange_rates(self.predict_weights(X)[:, [k, other]])[:, 0, 1]

    def summary(self, clinicians: bool = False) -> Summary:
        """Describe the exchange rates, the rule, the fit, and any reason to doubt them.

        Parameters
        ----------
        clinicians : bool, default False
            Whether to show the model of how clinicians choose even where the rule does not rest on
            it. With stated weights or a limit, it is otherwise shown only if you set `habit` or
            `accuracy`.

        Returns
        -------
        str
            Text, which a notebook shows as tables.
        """
        return Summary.of(describe_rule(self._fitted, clinicians))

    def to_frame(self, backend: str = "pandas") -> Any:
        """Give the estimates as a data frame.

        Parameters
        ----------
        backend : {"pandas", "polars", "pyarrow"}, default "pandas"
            The library of the frame.

        Returns
        -------
        data frame
            It has the columns `parameter`, `term` and `estimate`. If the weights are withheld, the
            estimates are NaN, and a last column `withheld` has the code of the reason.
        """
        return estimates_table(self._fitted).frame(backend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule for `fastcomp.load`. The file holds no code, and no patient's values.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, a file that was there is left as it was.
        """
        if self._fitted.policy.outcomes.holds_code:
            raise ValueError(
                "A rule with a custom outcome_model cannot be saved, because the format holds no "
                "code. Refit with one of the built-in models, or pickle the rule."
            )
        files.write(self._fitted, path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the settings, as scikit-learn's estimators do.

        Parameters
        ----------
        deep : bool, default True
            Whether to include those of `outcome_model`.

        Returns
        -------
        dict
            Each setting by name.
        """
        params = {name: getattr(self, name) for name in self._defaults()}
        if deep and hasattr(self.outcome_model, "get_params"):
            nested = self.outcome_model.get_params()
            params.update({f"outcome_model__{name}": value for name, value in nested.items()})
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings. They take effect at the next `fit`.

        Parameters
        ----------
        **params
            New values by name. `outcome_model__name` reaches the outcome model's own.

        Returns
        -------
        self
            This rule.
        """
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

    def _repr_html_(self) -> str | None:
        """A notebook shows a fitted rule's summary, and otherwise its settings."""
        return self.summary()._repr_html_() if hasattr(self, "_state") else None

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if repr(value) != repr(self._defaults()[name])
        )
        return f"{type(self).__name__}({', '.join(changed)})"


def fitted_state(rule: Rule) -> FittedRule:
    if not isinstance(rule, Rule):
        raise TypeError(f"The first argument must be a fitted rule, not {type(rule).__name__}.")
    return rule._fitted
