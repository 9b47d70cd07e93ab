"""Simulated cohorts that are less kind than the paper's: other clinicians, and noisy outcomes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._runtime.arguments import one_of, whole_number
from fastcomp._runtime.arrays import Floats, Ints, arm_probabilities, expit
from fastcomp._runtime.seeds import generator

CLINICIANS = "paper", "hesitant", "habit", "site", "other grounds"
NOISY_KINDS = "normal", "noisy normal", "lognormal cost", "5% event", "1% event"


@dataclass(frozen=True)
class ArmsSimulation:
    """Simulated patients, with the truth. Arms are numbered from 0, and higher outcomes are better.

    Attributes
    ----------
    X, treatment, outcomes : array
        What a study would record.
    weights : (n, K) array
        Each patient's true weights.
    means : (n, arms, K) array
        Each patient's true mean outcomes under each arm.
    groups : (n,) array or None
        The cluster of each patient, if there are clusters.

    Examples
    --------
    >>> simulated = fc.study.logit_clinicians(100, n_arms=3)
    >>> simulated.means.shape
    (100, 3, 2)
    >>> simulated.error_rate(simulated.optimal)
    0.0
    """

    X: Floats
    treatment: Ints
    outcomes: Floats
    weights: Floats
    means: Floats
    groups: Ints | None = None

    @property
    def data(self) -> tuple[Floats, Ints, Floats]:
        """The arguments of `fit`."""
        return self.X, self.treatment, self.outcomes

    @property
    def optimal(self) -> Ints:
        """Each patient's best arm."""
        return np.einsum("iak,ik->ia", self.means, self.weights).argmax(axis=1)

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


def _true_means(X: Floats, n_arms: int, n_outcomes: int) -> Floats:
    x1, x2, x3, x4, x5 = X.T[:5]
    second = np.column_stack([4 * x1 - 2 * x2 + 2, 2 * x1 - 4 * x2 - 2, 3 * x4 - 2 * x1 + 1])
    third = np.column_stack([3 * x4 - 2 * x3, 2 * x3 + 3 * x5, 2 * x2 - 3 * x5])
    fourth = np.column_stack([3 * x5 + 2 * x2, -2 * x1 - 2 * x4, 3 * x3])
    return np.stack([-second, second, third, fourth], axis=1)[:, :n_arms, :n_outcomes]


def logit_clinicians(
    n: int,
    clinician: str = "habit",
    noise: float = 0.5,
    random_state: Any = 0,
    *,
    n_covariates: int = 5,
    n_arms: int = 2,
    n_outcomes: int = 2,
    cluster_size: int = 1,
    slopes: tuple[float, ...] = (),
) -> ArmsSimulation:
    """Simulate clinicians who hesitate and have habits, on the paper's outcomes.

    The weights are (0.3, 0.7), or (0.3, 0.5, 0.2) for three outcomes. An arm's log-odds rise by
    0.35 for each unit of utility.

    Parameters
    ----------
    n : int
        The number of patients.
    clinician : {"hesitant", "habit", "site", "other grounds", "paper"}, default "habit"
        The hesitant clinician has no habit. The next adds 1 to the log-odds of arm 1, and the site
        clinician adds the third covariate. The fourth ignores the outcomes. The paper's gives the
        best arm three times in four.
    noise : float, default 0.5
        The standard deviation of each outcome about its mean.
    random_state : int or Generator, default 0
        The seed.
    n_covariates, n_arms, n_outcomes : int
        At least 5 covariates, 2 to 4 arms, and 2 or 3 outcomes.
    cluster_size : int, default 1
        Patients in a cluster share half the variance of their covariates and of their noise, and
        half the time their clinician's luck.
    slopes : tuple of float, optional
        The leading covariates' coefficients in the log-odds of the first weight.

    Returns
    -------
    ArmsSimulation
        The cohort, with the truth.

    Examples
    --------
    >>> fc.study.logit_clinicians(100, n_arms=3).means.shape
    (100, 3, 2)
    """
    one_of("clinician", clinician, CLINICIANS)
    stream = generator(random_state)
    n = whole_number("n", n, 1)
    n_arms = whole_number("n_arms", n_arms, 2, 4)
    n_outcomes = whole_number("n_outcomes", n_outcomes, 2, 3)
    groups = np.arange(n) // whole_number("cluster_size", cluster_size, 1)

    def normals(columns: int) -> Floats:
        own = stream.standard_normal((n, columns))
        if cluster_size == 1:
            return own
        return (own + stream.standard_normal((groups[-1] + 1, columns))[groups]) / np.sqrt(2)

    X = 0.5 * normals(whole_number("n_covariates", n_covariates, 5))
    means = _true_means(X, n_arms, n_outcomes)
    first = expit(np.log(3 / 7) + X[:, : len(slopes)] @ np.array(slopes))
    weights = np.column_stack(
        [first, np.outer(1 - first, [1] if n_outcomes == 2 else [5 / 7, 2 / 7])]
    )
    gains = np.einsum("iak,ik->ia", means - means[:, :1], weights)
    log_odds = 0.35 * gains[:, 1:] * (clinician != "other grounds")
    log_odds[:, 0] += {
        "habit": 1,
        "site": X[:, 2],
        "other grounds": X[:, 0] + 1.5 * X[:, 2] - 0.5,
    }.get(clinician, 0)
    chances = arm_probabilities(log_odds)
    if clinician == "paper":
        chances = np.where(gains == gains.max(axis=1, keepdims=True), 0.75, 0.25 / (n_arms - 1))
    luck = stream.random(n)
    if cluster_size > 1:
        luck = np.where(stream.random(n) < 0.5, luck, stream.random(groups[-1] + 1)[groups])
    arms = (luck[:, None] > np.cumsum(chances, axis=1)[:, :-1]).sum(axis=1)
    outcomes = means[np.arange(n), arms] + noise * normals(n_outcomes)
    return ArmsSimulation(X, arms, outcomes, weights, means, groups if cluster_size > 1 else None)


def _two_arms(
    X: Floats, effects: Floats, weights: Floats, stream: np.random.Generator
) -> tuple[Ints, Floats]:
    """The paper's clinician, right four times in five; and mean outcomes about zero."""
    arms = (effects @ weights >= 0) == (stream.random(len(X)) < 0.8)
    return arms.astype(np.int64), np.stack([-effects / 2, effects / 2], axis=1)


def noisy_outcome(n: int, kind: str = "noisy normal", random_state: Any = 0) -> ArmsSimulation:
    """Simulate the paper's clinician, weighing a well-measured benefit against a noisy harm.

    There are two covariates. The harm is negated, so that higher is better for both outcomes.

    Parameters
    ----------
    n : int
        The number of patients.
    kind : {"normal", "noisy normal", "lognormal cost", "5% event", "1% event"}
        The harm: a cost of about 5,000 with normal noise of 2,000 or 15,000, a skewed cost, or a
        rare event.
    random_state : int or Generator, default 0
        The seed.

    Returns
    -------
    ArmsSimulation
        The cohort, with the truth.

    Examples
    --------
    >>> np.unique(fc.study.noisy_outcome(600, "5% event").outcomes[:, 1]).tolist()
    [-1.0, 0.0]
    """
    one_of("kind", kind, NOISY_KINDS)
    stream = generator(random_state)
    level = {"5% event": 0.05, "1% event": 0.01}.get(kind, 5000)
    slope, price = (1.2 * level, 0.6 / level) if level < 1 else (4000, 2e-4)
    n = whole_number("n", n, 1)
    X = stream.uniform(-1, 1, (n, 2))
    weights = np.array([1, price]) / (1 + price)
    arms, means = _two_arms(X, X @ [[1, 0], [0.2, -slope]], weights, stream)
    means[..., 1] -= level
    benefit, harm = means[np.arange(n), arms].T * [[1], [-1]]
    if level < 1:
        harm = stream.random(n) < harm
    elif kind == "lognormal cost":
        harm = harm * stream.lognormal(-(1.5**2) / 2, 1.5, n)
    else:
        harm = stream.normal(harm, 2000 if kind == "normal" else 15_000)
    outcomes = np.column_stack([stream.normal(benefit, 0.5), 0.0 - harm])
    return ArmsSimulation(X, arms, outcomes, np.tile(weights, (n, 1)), means)
