"""What passes between the logit choice model and either backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._engine.threshold_records import RefitRecord
from fastcomp._runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class LogitProblem:
    """P(arm a) is proportional to exp(habit_a(x) + utility_a). Arrays are C-contiguous.

    Without a utility design, utility is linear in the attributes, and the coefficients are
    (K,) for them and then (arms - 1, h) for the habit. With one, utility is kappa times the
    attributes' mean under softmax(x @ theta.T, 0), and the coefficients start with kappa and theta.
    """

    n_arms: int
    attributes: Floats  # (n, arms, K), or (n, arms - 1, K) if the first arm's are zero
    habit_design: Floats  # (n, h)
    chosen: Ints
    weights: Floats | None = None
    bounded: bool = False  # the attributes' coefficients, or kappa, may not be negative
    utility_design: Floats | None = None  # (n, d)
    rough: bool = False  # the kernel may be out by a hundredth of a standard error

    @property
    def leading(self) -> int:
        """The number of coefficients before the habit's."""
        size = self.attributes.shape[2]
        return (
            size if self.utility_design is None else 1 + (size - 1) * self.utility_design.shape[1]
        )

    @property
    def size(self) -> int:
        return self.leading + (self.n_arms - 1) * self.habit_design.shape[1]

    def precision(self, ridge: Floats) -> Floats:
        """Of the prior, which gives each coefficient the variance 1 / ridge.

        Theta's rows are correlated so that every pair of outcomes has that variance for their
        log-odds, and the last outcome is not special.
        """
        precision = np.diag(ridge)
        if self.utility_design is not None:
            size, theta = self.attributes.shape[2], slice(1, self.leading)
            terms = np.diag(ridge[1 : 1 + self.utility_design.shape[1]])
            precision[theta, theta] = 2 * np.kron(np.eye(size - 1) - 1 / size, terms)
        return precision


def worth_roughening(problem: LogitProblem) -> bool:
    """Whether a pass over the patients takes long enough to be worth saving."""
    return len(problem.chosen) * (problem.size**2 + 50) >= 1e6


class LogitSolution(NamedTuple):
    coefficients: Floats
    loglik: float  # without the penalty
    information: Floats  # with it
    separated: bool
    converged: bool


class ConditionalLogitFit(NamedTuple):
    """A fitted conditional logit.

    Attributes
    ----------
    coefficients : (K,) array
        The attributes' coefficients.
    habit : (arms, h) array
        Each arm's coefficients on the habit design. The first arm's are zero.
    loglik : float
        The weighted log-likelihood, without any penalty.
    separated, converged : bool
        Whether the coefficients have no finite maximum, and whether Newton-Raphson finished.
    """

    coefficients: Floats
    habit: Floats
    loglik: float
    separated: bool
    converged: bool


@dataclass(frozen=True)
class LogitSample:
    """What a bootstrap of the logit model reweights and refits. Outcomes are standardised."""

    problem: LogitProblem
    start: Floats  # the estimate
    basis: Floats  # (n, q): the outcome models' design
    outcomes: Floats  # (n, K)
    groups: Ints  # patients who share a number share a multiplier
    recommended: Ints
    scales: Floats
    stated: Floats | None  # weights that are not learned; the one attribute is then their utility
    means: LinkedMeans | None = None  # for draws that come with their own coefficients


@dataclass(frozen=True)
class LogitRefits(RefitRecord):
    """Means over patients use the draw's multipliers. `counts` are of draws that recommend what the
    rule as first fitted does, and `figures` are its value, the mean accuracy, and convergence."""

    coefficients: Floats
    outcome_means: Floats  # (draws, K): standardised, under the rule as first fitted
    mean_weights: Floats  # (draws, K), in the user's units

    @classmethod
    def empty(cls, draws: int, sample: LogitSample, lines: int) -> LogitRefits:
        n, size = sample.outcomes.shape
        widths = sample.problem.size, size, size, 3
        coefficients, means, weights, figures = (np.zeros((draws, width)) for width in widths)
        kept = (
            np.zeros((lines, sample.problem.n_arms, size, sample.basis.shape[1])),
            np.zeros((lines, size)),
        )
        return cls(figures, np.zeros(n, dtype=np.int64), *kept, coefficients, means, weights)
