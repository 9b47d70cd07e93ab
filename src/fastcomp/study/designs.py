"""The paper's generative models. Each function returns a simulated cohort, with the truth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._runtime.arguments import number_between, whole_number
from fastcomp._runtime.arrays import Floats, Ints, expit
from fastcomp._runtime.seeds import generator

__all__ = [
    "Simulation",
    "bipolar",
    "fixed_utility",
    "heterogeneity",
    "misspecified",
    "patient_specific",
    "three_outcomes",
    "variable_accuracy",
]

_SD = 0.5  # of each covariate, and of each outcome's noise


@dataclass(frozen=True)
class Simulation:
    """Simulated patients, with the truth. The arms are -1 and 1, and higher outcomes are better.

    Attributes
    ----------
    X, treatment, outcomes : array
        What a study would record.
    weights, contrasts : (n, K) array
        Each patient's true weights, and the true effect of arm 1 on each outcome.
    accuracy : (n,) array
        Each patient's chance of receiving their best arm.

    Examples
    --------
    >>> simulated = fc.study.fixed_utility(100)
    >>> X, treatment, outcomes = simulated.data
    >>> simulated.error_rate(simulated.optimal)
    0.0
    """

    X: Floats
    treatment: Ints
    outcomes: Floats
    weights: Floats  # (n, K)
    contrasts: Floats  # (n, K)
    accuracy: Floats  # (n,)

    @property
    def data(self) -> tuple[Floats, Ints, Floats]:
        """The arguments of `CompositeRule.fit`."""
        return self.X, self.treatment, self.outcomes

    @property
    def optimal(self) -> Ints:
        """Each patient's best arm."""
        return np.where((self.weights * self.contrasts).sum(axis=1) >= 0, 1, -1)

    def error_rate(self, arms: Ints) -> float:
        """Judge some recommendations against the truth.

        Parameters
        ----------
        arms : (n,) array
            An arm for each patient.

        Returns
        -------
        float
            The share of patients for whom it is not the best.
        """
        return float(np.mean(arms != self.optimal))

    def value(self, arms: Ints) -> float:
        """Find how well patients would have done under some recommendations.

        Parameters
        ----------
        arms : (n,) array
            An arm for each patient.

        Returns
        -------
        float
            Their mean utility, under the true weights.
        """
        outcomes = self.outcomes + self.contrasts * ((arms - self.treatment) / 2)[:, None]
        return float((self.weights * outcomes).sum(axis=1).mean())


def _covariates(n: int, size: int, random_state: Any) -> tuple[Floats, np.random.Generator]:
    stream = generator(random_state)
    return stream.normal(0, _SD, (whole_number("n", n, 1), size)), stream


def _simulate(
    X: Floats,
    stream: np.random.Generator,
    leading_weights: Sequence[Floats | float],
    accuracy: Floats | float,
    noise: Callable[[Floats, Ints], Floats] | None = None,
) -> Simulation:
    n, size, (x1, x2) = len(X), len(leading_weights) + 1, X.T[:2]
    effects = np.column_stack([4 * x1 - 2 * x2 + 2, 2 * x1 - 4 * x2 - 2, x1 + x2 + 1])[:, :size]
    weights = np.column_stack([np.broadcast_to(weight, n) for weight in leading_weights])
    weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    optimal = np.where((weights * effects).sum(axis=1) >= 0, 1, -1)
    arms = np.where(stream.random(n) < accuracy, optimal, -optimal)
    errors = stream.normal(0, _SD, (n, size)) * (noise(X, arms)[:, None] if noise else 1)
    outcomes = np.array([0, 0, 1])[:size] + arms[:, None] * effects + errors
    return Simulation(X, arms, outcomes, weights, 2 * effects, np.full(n, accuracy))


def _linear(X: Floats, coefficients: Sequence[float]) -> Floats:
    """Coefficients left off the end are zero."""
    return coefficients[0] + X[:, : len(coefficients) - 1] @ np.array(coefficients[1:])


def fixed_utility(
    n: int, omega: float = 0.25, rho: float = 0.8, random_state: Any = 0
) -> Simulation:
    """Simulate the paper's first design, with constant weights and accuracy.

    There are five covariates. The outcomes are ``A (4 X1 - 2 X2 + 2)`` and ``A (2 X1 - 4 X2 - 2)``
    plus noise, for the arm A of -1 or 1.

    Parameters
    ----------
    n : int
        The number of patients.
    omega : float, default 0.25
        The weight of the first outcome.
    rho : float, default 0.8
        The chance that a clinician gives the best arm.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.fixed_utility(100).weights[0]
    array([0.25, 0.75])
    """
    X, stream = _covariates(n, 5, random_state)
    return _simulate(X, stream, [number_between("omega", omega, -1e-12, 1 + 1e-12)], rho)


def variable_accuracy(n: int, omega: float = 0.25, random_state: Any = 0) -> Simulation:
    """Simulate the paper's design with constant weights, and accuracy ``expit(0.5 + X1)``.

    Parameters
    ----------
    n : int
        The number of patients.
    omega : float, default 0.25
        The weight of the first outcome.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.variable_accuracy(100).accuracy.shape
    (100,)
    """
    X, stream = _covariates(n, 5, random_state)
    return _simulate(X, stream, [omega], expit(0.5 + X[:, 0]))


def patient_specific(
    n: int,
    theta: Sequence[float] = (1, -0.5),
    beta: Sequence[float] = (0.5, 1),
    random_state: Any = 0,
    *,
    n_covariates: int = 5,
    heteroskedastic: bool = False,
) -> Simulation:
    """Simulate the paper's design in which the weights and the accuracy vary between patients.

    Parameters
    ----------
    n : int
        The number of patients.
    theta : sequence of float
        The first outcome's weight is ``expit([1, X] @ theta)``. Terms left off the end are zero.
    beta : sequence of float
        Likewise, for the accuracy.
    random_state : int or Generator, default 0
        The seed.
    n_covariates : int, default 5
        The number of covariates.
    heteroskedastic : bool, default False
        Whether to scale the noise by ``exp(X1 + A / 4)``, which the paper does not.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.patient_specific(100, n_covariates=8).X.shape
    (100, 8)
    """
    X, stream = _covariates(n, whole_number("n_covariates", n_covariates, 2), random_state)
    noise = (lambda X, arms: np.exp(X[:, 0] + arms / 4)) if heteroskedastic else None
    return _simulate(X, stream, [expit(_linear(X, theta))], expit(_linear(X, beta)), noise)


def heterogeneity(n: int, theta: Sequence[float] = (1, 0, 0), random_state: Any = 0) -> Simulation:
    """Simulate the design of the paper's power table.

    It has two covariates, and accuracy ``expit(2.5 + X1)``.

    Parameters
    ----------
    n : int
        The number of patients.
    theta : sequence of float
        The first outcome's weight is ``expit([1, X] @ theta)``. Terms left off the end are zero.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.heterogeneity(100).X.shape
    (100, 2)
    """
    return patient_specific(n, theta, (2.5, 1), random_state, n_covariates=2)


def three_outcomes(n: int, rho: float = 0.8, random_state: Any = 0) -> Simulation:
    """Simulate the paper's design with three outcomes, whose weights are 0.2, 0.4 and 0.4.

    The third is ``1 + A (X1 + X2 + 1)`` plus noise.

    Parameters
    ----------
    n : int
        The number of patients.
    rho : float, default 0.8
        The chance that a clinician gives the best arm.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.three_outcomes(100).outcomes.shape
    (100, 3)
    """
    X, stream = _covariates(n, 5, random_state)
    return _simulate(X, stream, [0.2, 0.4], rho)


def misspecified(n: int, strong: bool = False, random_state: Any = 0) -> Simulation:
    """Simulate the paper's design in which the weight depends on X1 squared and on X5.

    Parameters
    ----------
    n : int
        The number of patients.
    strong : bool, default False
        Whether that dependence is strong or weak.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    Simulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.misspecified(100, strong=True).weights.shape
    (100, 2)
    """
    X, stream = _covariates(n, 5, random_state)
    square, last = (4, 4) if strong else (1, 0.5)
    weight = expit(square * X[:, 0] ** 2 + _linear(X, (1, -0.5, 0, 0, 1, last)))
    return _simulate(X, stream, [weight], expit(0.5 + X[:, 0]))


def bipolar(n: int = 1500, random_state: Any = 0) -> tuple[dict[str, Any], Any, dict[str, Floats]]:
    """Simulate a cohort with bipolar disorder, shaped like the paper's case study.

    No value comes from that study. An antidepressant eases depression and provokes mania, and does
    worse on both counts in the young and with substance abuse. Depression has the weight
    ``expit(-0.8 + 1.5 abuse)``, and accuracy is ``expit(1.2 - 0.6 abuse)``.

    Parameters
    ----------
    n : int
        The number of patients.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    X : dict
        The columns `age` and `substance_abuse`.
    treatment : (n,) array
        "SSRI" or "none".
    outcomes : dict
        The scores `depression` and `mania`, of which lower is better.

    Examples
    --------
    >>> X, treatment, outcomes = fc.study.bipolar(100)
    >>> list(outcomes)
    ['depression', 'mania']
    """
    stream = generator(random_state)
    n = whole_number("n", n, 1)
    age = (18 + 57 * stream.beta(2, 3, n)).round()
    abuse, decades = stream.random(n) < 0.45, (age - 40) / 10
    untreated = np.column_stack([2.6 + 0.3 * abuse, 0.75 - 0.03 * decades + 0.15 * abuse])
    effects = np.column_stack(
        [-0.9 - 0.05 * decades + 0.55 * abuse, 0.33 - 0.13 * decades + 0.5 * abuse]
    )
    weight = expit(-0.8 + 1.5 * abuse)
    best = weight * effects[:, 0] + (1 - weight) * effects[:, 1] <= 0
    treated = best == (stream.random(n) < expit(1.2 - 0.6 * abuse))
    scores = (untreated + treated[:, None] * effects) * stream.gamma(6, 1 / 6, (n, 2))
    return (
        {"age": age, "substance_abuse": np.where(abuse, "yes", "no")},
        np.where(treated, "SSRI", "none"),
        {"depression": scores[:, 0], "mania": scores[:, 1]},
    )
