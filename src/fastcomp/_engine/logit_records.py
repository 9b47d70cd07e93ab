"""What passes between the logit choice model and either backend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._engine.threshold_records import RefitRecord
from fastcomp._runtime.arrays import Bools, Floats, Ints

_BARRIER = -1e30  # outweighs any utility, and unlike infinity may be multiplied by zero


def barriers(available: Bools | None) -> Floats | None:
    """Return what to add to each arm's utility (n, arms), to leave only those available."""
    return None if available is None else np.ascontiguousarray(np.where(available, 0.0, _BARRIER))


@dataclass(frozen=True)
class LogitProblem:
    """A conditional logit, in which P(arm a) is proportional to exp(habit_a(x) + utility_a).

    Without a utility design, utility is linear in the attributes, as in McFadden's model (in
    Zarembka's Frontiers in Econometrics, 1974). The coefficients are then (K,) for the attributes,
    followed by (arms - 1, h) for the habit. With a utility design, utility is kappa times the
    attributes' mean under the weights softmax(x @ theta.T, 0). The coefficients are then kappa,
    theta (K - 1, d) and the habit's. Every array is C-contiguous.
    """

    n_arms: int
    attributes: Floats  # (n, arms, K), or (n, arms - 1, K) if the first arm's are zero
    habit_design: Floats  # (n, h)
    chosen: Ints  # (n,): the arms received
    weights: Floats | None = None  # (n,): the sample weights
    bounded: bool = False  # the attributes' coefficients, or kappa, may not be negative
    utility_design: Floats | None = None  # (n, d)
    rough: bool = False  # the kernel may be out by a hundredth of a standard error
    available: Bools | None = None  # (n, arms): each choice set, which holds the arm received

    @property
    def leading(self) -> int:
        """The number of coefficients before the habit's."""
        size = self.attributes.shape[2]
        return (
            size if self.utility_design is None else 1 + (size - 1) * self.utility_design.shape[1]
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.leading + (self.n_arms - 1) * self.habit_design.shape[1]

    def precision(self, ridge: Floats) -> Floats:
        """Return the precision matrix of the normal prior whose variances are 1 / ridge.

        Theta's rows have the correlation 1/2. The log-odds of every pair of outcomes then have the
        same variance, and the last outcome is not special. That correlation matrix is (I + J) / 2,
        where J is all ones, and its inverse is 2 * (I - J / K).
        """
        precision = np.diag(ridge)
        if self.utility_design is not None:
            size, theta = self.attributes.shape[2], slice(1, self.leading)
            terms = np.diag(ridge[1 : 1 + self.utility_design.shape[1]])
            precision[theta, theta] = 2 * np.kron(np.eye(size - 1) - 1 / size, terms)
        return precision


def worth_roughening(problem: LogitProblem) -> bool:
    """Return whether a pass over the patients takes long enough to be worth a `rough` fit.

    A patient costs about one operation for each entry of the information, and 50 besides. A pass of
    under a million operations is too quick to be worth saving.
    """
    return len(problem.chosen) * (problem.size**2 + 50) >= 1e6


class LogitSolution(NamedTuple):
    """The maximum of a `LogitProblem`'s log-likelihood, less the penalty of any prior."""

    coefficients: Floats  # in the order that LogitProblem gives
    loglik: float  # without the penalty
    information: Floats  # Fisher's, plus the penalty's precision
    separated: bool  # the likelihood has no finite maximum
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
    start: Floats  # the fitted coefficients, from which each refit starts
    basis: Floats  # (n, q): the outcome models' design
    outcomes: Floats  # (n, K)
    groups: Ints  # patients who share a number share a multiplier
    recommended: Ints  # (n,): by the rule as first fitted
    scales: Floats  # (K,): the outcomes' standard deviations
    stated: Floats | None  # weights that are not learned; the one attribute is then their utility
    means: LinkedMeans | None = None  # for draws that come with their own coefficients
    remainders: Floats | None = None  # (n, arms, K): what those leave out of the fitted means
    allowed: Bools | None = None  # (n, arms): what a rule may give


@dataclass(frozen=True)
class LogitRefits(RefitRecord):
    """The refits of a bootstrap. Every mean over patients uses that draw's multipliers.

    `counts` are of the draws that recommend what the rule as first fitted does. The three columns
    of `figures` are that rule's value, the mean probability that a clinician gives the draw's best
    arm, and whether the refit converged.
    """

    coefficients: Floats  # (draws, coefficients)
    outcome_means: Floats  # (draws, K): standardised, under the rule as first fitted
    mean_weights: Floats  # (draws, K), in the user's units

    @classmethod
    def empty(cls, draws: int, sample: LogitSample, lines: int) -> LogitRefits:
        """Return zeros for so many draws, with room for the first `lines` outcome models."""
        n, size = sample.outcomes.shape
        widths = sample.problem.size, size, size, 3
        coefficients, means, weights, figures = (np.zeros((draws, width)) for width in widths)
        kept = (
            np.zeros((lines, sample.problem.n_arms, size, sample.basis.shape[1])),
            np.zeros((lines, size)),
        )
        return cls(figures, np.zeros(n, dtype=np.int64), *kept, coefficients, means, weights)
