"""The estimator's public face."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastcomp import _storage
from fastcomp._basis import Designs
from fastcomp._cohort import read_cohort
from fastcomp._display import Summary
from fastcomp._findings import WARNED, FastcompWarning
from fastcomp._fitted import Fitted, fit_cohort
from fastcomp._model import Applied, user_weights
from fastcomp._options import Options
from fastcomp._records import Floats
from fastcomp._summary import summarise
from fastcomp._threads import serial_blas

__all__ = ["CompositeRule", "NotFittedError", "load"]


class NotFittedError(ValueError, AttributeError):
    """The rule was used before `fit`."""


class CompositeRule:
    """The weights that clinicians put on competing outcomes, and the rule that is best under them.

    With R_k(x) the treatment's effect on outcome k, the rule gives `arms_[1]` where
    D(x) = sum_k w_k(x) R_k(x) >= 0. Clinicians follow it with probability expit(x @ beta), and
    w(x) = softmax(x @ theta.T, 0). See Luckett, Laber, Kim and Kosorok, JMLR 22(167), 2021.

    Parameters
    ----------
    utility, accuracy : "covariates", "constant" or a list of columns
        What the weights, and the chance of choosing the best arm, depend on.
    lower_is_better : outcome names or positions
    method : "posterior" or "maximum"
        Average the weights over the pseudo-likelihood, or maximise it as the paper does.
    grid : int, optional
        Points per axis for Algorithm 1, in the outcomes' own units. Needs a constant utility.
    chain_length, n_chains : int
        Steps in each chain, and chains: four by default, or one with `step_size`.
    step_size : float, optional
        Run Algorithm 2 as printed, with this step on theta. Needs method="maximum".
    start : array like `theta_`, optional
        Where chains start. By default at the constant fit, or at zero with `step_size`.
    outcome_model : estimator, or a list or dict of them by outcome, optional
        Fitted within each arm. None is least squares on [1, X] and A [1, X].
    missing : "raise" or "drop"
    backend : "compiled" or "reference"
    n_jobs : int, optional
        Threads. They never change the result.
    random_state : int, Generator or None

    The fitted attributes, which end in an underscore, are listed in docs/interface.md.
    """

    def __init__(
        self,
        utility: str | Sequence[str | int] = "covariates",
        accuracy: str | Sequence[str | int] = "covariates",
        lower_is_better: str | int | Sequence[str | int] | None = None,
        *,
        method: str = "posterior",
        grid: int | None = None,
        chain_length: int = 10_000,
        n_chains: int | None = None,
        step_size: float | None = None,
        start: ArrayLike | None = None,
        outcome_model: Any = None,
        missing: str = "raise",
        backend: str = "compiled",
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.utility = utility
        self.accuracy = accuracy
        self.lower_is_better = lower_is_better
        self.method = method
        self.grid = grid
        self.chain_length = chain_length
        self.n_chains = n_chains
        self.step_size = step_size
        self.start = start
        self.outcome_model = outcome_model
        self.missing = missing
        self.backend = backend
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, treatment: Any, outcomes: Any) -> CompositeRule:
        """Fit to covariates (with no intercept column), two arms and two or more outcomes."""
        options = Options.check(self.get_params(deep=False))
        with serial_blas():
            fitted = fit_cohort(read_cohort(X, treatment, outcomes, options), options)
        self._adopt(fitted)
        for finding in fitted.findings:
            if finding.code in WARNED:
                warnings.warn(finding.message, FastcompWarning, stacklevel=2)
        return self

    def _adopt(self, fitted: Fitted) -> CompositeRule:
        self._state = fitted
        self.weights_, self.accuracy_ = fitted.weights.copy(), fitted.accuracy
        self.theta_, self.beta_, self.loglik_ = fitted.theta, fitted.beta, fitted.loglik
        self.theta_names_ = fitted.terms(fitted.model.utility_basis.columns)
        self.beta_names_ = fitted.terms(fitted.model.accuracy_basis.columns)
        self.arms_ = fitted.schema.arm_labels(np.array([False, True]))
        self.outcome_names_ = list(fitted.schema.outcomes)
        self.weight_interval_ = fitted.weight_interval
        self.n_patients_, self.n_dropped_ = fitted.n, fitted.n_dropped
        self.acceptance_ = None if fitted.acceptance is None else float(np.mean(fitted.acceptance))
        self.rhat_, self.ess_, self.findings_ = fitted.rhat, fitted.ess, fitted.findings
        return self

    @property
    def _fitted(self) -> Fitted:
        if not hasattr(self, "_state"):
            raise NotFittedError("This rule is not fitted. Call fit(X, treatment, outcomes) first.")
        return self._state

    def _designs(self, X: Any) -> Designs:
        return Designs(self._fitted.schema.covariates(X))

    @serial_blas()
    def _applied(self, X: Any) -> Applied:
        fitted = self._fitted
        return Applied.to(fitted.schema.covariates(X), fitted.model, fitted.options)

    def predict(self, X: Any) -> np.ndarray:
        """The recommended arm, in the labels that were fitted."""
        return self._fitted.schema.arm_labels(self._applied(X).treat)

    def decision_function(self, X: Any) -> Floats:
        """D(x), the gain in utility from `arms_[1]`. Zero or more favours that arm."""
        return self._applied(X).decision

    @serial_blas()
    def predict_weights(self, X: Any) -> Floats:
        """Each patient's weights, (n, K), in the outcomes' own units. Rows sum to one."""
        model = self._fitted.model
        return user_weights(model.weights(self._designs(X), self._fitted.options), model.scales)

    @serial_blas()
    def predict_accuracy(self, X: Any) -> Floats:
        """The probability that a clinician gives each patient the best arm."""
        return self._fitted.model.accuracy(self._designs(X))

    @serial_blas()
    def predict_contrasts(self, X: Any) -> Floats:
        """R(x), (n, K): how much better `arms_[1]` makes each outcome, in its own units."""
        model = self._fitted.model
        return model.outcomes.contrasts(self._designs(X)) * model.scales

    def summary(self) -> Summary:
        """The estimates, the rule, and any reason to doubt them."""
        return summarise(self._fitted)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule for `fastcomp.load`. The file holds no patient rows and no code."""
        _storage.write(self._fitted, path)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {name: getattr(self, name) for name in _DEFAULTS}
        if deep and hasattr(self.outcome_model, "get_params"):
            nested = self.outcome_model.get_params()
            params.update({f"outcome_model__{name}": value for name, value in nested.items()})
        return params

    def set_params(self, **params: Any) -> CompositeRule:
        """Change settings. They take effect at the next `fit`."""
        prefix = "outcome_model__"
        nested = {name: params.pop(name) for name in list(params) if name.startswith(prefix)}
        unknown = [name for name in params if name not in _DEFAULTS]
        if not hasattr(params.get("outcome_model", self.outcome_model), "set_params"):
            unknown += nested
        if unknown:
            raise ValueError(f"Unknown option {unknown[0]!r}. Use one of {', '.join(_DEFAULTS)}.")
        vars(self).update(params)
        if nested:
            self.outcome_model.set_params(**{k.removeprefix(prefix): v for k, v in nested.items()})
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=True))

    def __repr__(self) -> str:
        changed = (
            f"{name}={value!r}"
            for name, value in self.get_params(deep=False).items()
            if repr(value) != repr(_DEFAULTS[name])
        )
        return f"{type(self).__name__}({', '.join(changed)})"


_DEFAULTS = {name: p.default for name, p in inspect.signature(CompositeRule).parameters.items()}


def load(path: str | os.PathLike[str]) -> CompositeRule:
    """Read a rule that `CompositeRule.save` wrote."""
    fitted = _storage.read(path)
    return CompositeRule(**vars(fitted.options))._adopt(fitted)
