"""The estimators."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._choice.fitted import FittedRule
from fastcomp._choice.threshold.model import ThresholdChoice
from fastcomp._estimator import NotFittedError, Rule
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import serial_blas
from fastcomp._storage import files

__all__ = ["CompositeRule", "NotFittedError", "load"]


class CompositeRule(Rule):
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

    _model = ThresholdChoice
    beta_: Floats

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

    def fit(self, X: Any, treatment: Any, outcomes: Any) -> Self:
        """Fit to covariates (with no intercept column), two arms and two or more outcomes."""
        return self._fit(X, treatment, outcomes)

    def _attributes(self, fitted: FittedRule) -> dict[str, Any]:
        choice = cast(ThresholdChoice, fitted.choice)
        return super()._attributes(fitted) | {
            "beta_names_": fitted.schema.terms(choice.accuracy_basis.columns),
            "weight_interval_": choice.weight_interval,
            "acceptance_": choice.acceptance and float(np.mean(choice.acceptance)),
            "rhat_": choice.rhat,
            "ess_": choice.ess,
        }

    @serial_blas()
    def predict_accuracy(self, X: Any) -> Floats:
        """The probability that a clinician gives each patient the best arm."""
        return cast(ThresholdChoice, self._fitted.choice).accuracy(self._designs(X))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a rule that `save` wrote."""
    fitted = files.read(path)
    estimator = next(each for each in Rule.__subclasses__() if each._model is type(fitted.choice))
    return estimator(**vars(fitted.settings))._adopt(fitted)
