"""What passes between the paper's choice model and either backend.

There are n patients and K outcomes. The design of the weights has d terms, that of the accuracy p,
and that of the outcome models q. Theta has size = (K - 1) * d entries. The *score* of a rule is its
log profile pseudo-likelihood with two priors, as _choice/threshold/planning.py writes out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints


class ProfileFit(NamedTuple):
    """A logistic fit of agreement. In a batch, each field has a leading axis.

    Attributes
    ----------
    beta : (p,) array
        The coefficients.
    loglik : float
        The log-likelihood, without any penalty.
    separated, converged : bool
        Whether beta has no finite maximum, and whether Newton-Raphson finished.
    """

    beta: Floats
    loglik: Any
    separated: Any
    converged: Any


class ConstantFit(NamedTuple):
    """The best constant weights, and the logistic fit of agreement with their rule.

    Attributes
    ----------
    weights : (K,) array
        The weights, which sum to one.
    interval : (float, float)
        The first outcome's equally good weights. After a search of a grid, both are NaN.
    beta, loglik, separated, converged
        As in `ProfileFit`.
    """

    weights: Floats
    interval: tuple[float, float]
    beta: Floats
    loglik: float
    separated: bool
    converged: bool


class ChainFit(NamedTuple):
    """The best state that a chain visited. With several chains, each field has a leading axis.

    Attributes
    ----------
    theta : ((K - 1) * d,) array
        The state with the highest profile likelihood.
    beta, loglik, converged
        As in `ProfileFit`, for that state.
    accepted : (T,) array of bool
        Whether each step was accepted.
    """

    theta: Floats
    beta: Floats
    loglik: Any
    accepted: Bools
    converged: Any


@dataclass(frozen=True)
class Problem:
    """The data of one search, as C-contiguous arrays."""

    utility_design: Floats  # (n, d)
    accuracy_design: Floats  # (n, p)
    contrasts: Floats  # (n, K)
    treated: Bools  # (n,): who received the second arm
    ridge: Floats  # (p,): the score subtracts sum(ridge * beta**2) / 2
    count_prior: Floats  # (n + 1,): the score adds count_prior[number who agree]


@dataclass(frozen=True)
class Plan:
    """How to search. Without `start`, constant weights are fitted first and chains start there."""

    average: bool = False  # the posterior mean, rather than the maximum
    grid: Floats | None = None  # (G, K) constant weights to choose among
    chains: int = 1
    chain_length: int = 1  # steps of each chain
    kept: int = 1  # samples from each chain
    start: Floats | None = None  # ((K - 1) * d,)
    step_size: float = 0.0  # positive: Algorithm 2 as printed, with none of what follows
    prior: bool = False  # whether the chains' target includes the prior on theta
    spreads: tuple[float, float] = (1.0, 1.0)  # the range of the slopes' prior standard deviation
    concentration: float = 1.0  # of the mean patient's Dirichlet prior, when there are slopes
    power: float = 1.0  # of the likelihood, when there are slopes
    radius: float = 10.0  # theta stays in this ball
    proposals: Proposals | None = None  # for chains that need not tune themselves; needs a start
    rough: bool = False  # the kernel may be out by a twentieth of a posterior standard deviation


@dataclass(frozen=True)
class SearchResult:
    """What a search found."""

    constant_weights: Floats  # (K,): the answer when d is 1
    samples: Floats  # (chains, kept, K - 1, d); when maximising, [0, 0] is the best
    acceptance: Floats  # (chains,); NaN where no chain ran
    score: float  # the best that was found, when maximising
    constant_score: float  # the same, among constant weights
    interval: tuple[float, float]  # the best stretch of the first constant weight, or NaN
    converged: bool  # of Newton-Raphson for beta, and not of the chains


@dataclass(frozen=True)
class Proposals:
    """How warmed-up chains move, as learned from all their samples so far.

    The guide is a mixture of normals that share one shape, and imitates the posterior's funnel.
    """

    cycle: Ints  # the moves, in turn
    log_scales: Floats  # of each kind of move
    root: Floats  # (size, size), lower triangular: the shared shape's Cholesky factor
    means: Floats  # (components, size), whitened by the root
    spreads: Floats  # (components,): the factor by which each scales the root
    log_shares: Floats  # (components,): of the mixture, up to a constant
    pivot: Floats  # (size,): what the ridge move stretches about


class Round(NamedTuple):
    """What the chains did in one round, under one set of proposals."""

    samples: Floats  # (chains, kept, size); each chain's last is where it stands
    accepted: Floats  # (chains, kinds of move): counts
    converged: bool  # as in SearchResult


@dataclass(frozen=True)
class JointProblem:
    """Constant weights w, and a boundary gamma ~ N(effects @ w, V(w)) that clinicians follow."""

    boundary: Problem  # its utility design is the outcome models', and every threshold is zero
    effects: Floats  # (q, K)
    covariance: Floats  # (K, K, q, q), of the effects
    start: Floats  # (K - 1,): log-odds of the weights
    first_boundary: Floats  # (q,): where gamma starts


class JointSamples(NamedTuple):
    """Samples of the joint posterior of the weights and the boundary."""

    log_odds: Floats  # (chains, kept, K - 1)
    boundaries: Floats  # (chains, kept, q)
    acceptance: Floats  # (chains,)
    converged: bool  # as in SearchResult


@dataclass(frozen=True)
class Generative:
    """The fitted model that the refit bootstrap draws from, with outcomes standardised."""

    basis: Floats  # (n, q): the outcome model's design
    propensity: Floats  # (n,): the probability of the second arm
    means: Floats  # (n, 2, K): under each arm
    residuals: Floats  # (n, 2, K): scaled to each arm
    levels: Floats  # (K, 2): a binary outcome's two values, otherwise zeros
    coupling: Floats  # (K, K): how far a binary outcome's residual moves each later outcome
    scales: Floats  # (K,): the outcomes' standard deviations
    composite: Floats  # (n, 2): expected utility under each arm, in the user's units
    constant_weights: Floats | None  # if the rule's weights are constant
    beta: Floats  # (p,): the fitted accuracy, from which rough fits start
    rare_starts: Ints  # (levels + 1,): where each rare level of that model starts in the next
    rare_patients: Ints  # the rows of one rare level after another
    search_only: bool  # keep a draw's samples and test statistic, and do not apply its rule
    shortfalls: bool = False  # whether to calibrate the likelihood-ratio set of two weights


@dataclass(frozen=True)
class RefitRecord:
    """Bootstrap draws, on the first axis of each array but `counts`."""

    figures: Floats  # (draws, m)
    counts: Ints  # (n,): summed over the draws
    lines: Floats  # (draws, arms, K, q): the outcome models' coefficients, of the first draws only
    leftover: Floats  # (draws, K): the variance that those leave out

    def insert(self, first: int, part: RefitRecord) -> None:
        """Copy in a batch whose first draw is number `first`, as far as each array has room."""
        self.counts[:] += part.counts
        for name, draws in vars(part).items():
            if name != "counts":
                room = getattr(self, name)[first : first + len(draws)]
                room[:] = draws[: len(room)]


@dataclass(frozen=True)
class Refits(RefitRecord):
    """Bootstrap draws of the paper's model. _choice/threshold/refits.py defines the figures.

    `counts` are of recommendations of the second arm. A figure that was not asked for is NaN.
    """

    samples: Floats  # (draws, chains * kept, K - 1, d)
    constant_weights: Floats  # (draws, K), standardised
    mean_weights: Floats  # (draws, K), in the user's units
    beta: Floats  # (draws, p)

    FIGURES = ("accuracy", "value_error", "statistic", "shortfall", "outcome_error", "converged")

    @classmethod
    def empty(cls, draws: int, problem: Problem, plan: Plan, q: int, lines: int) -> Refits:
        """Return room for so many draws, and for the outcome models of the first `lines`."""
        n, d = problem.utility_design.shape
        n_outcomes = problem.contrasts.shape[1]
        return cls(
            figures=np.full((draws, len(cls.FIGURES)), np.nan),
            counts=np.zeros(n, dtype=np.int64),
            lines=np.zeros((lines, 2, n_outcomes, q)),
            leftover=np.zeros((lines, n_outcomes)),
            samples=np.zeros((draws, plan.chains * plan.kept, n_outcomes - 1, d)),
            constant_weights=np.zeros((draws, n_outcomes)),
            mean_weights=np.zeros((draws, n_outcomes)),
            beta=np.zeros((draws, problem.accuracy_design.shape[1])),
        )

    def figure(self, name: str) -> Floats:
        """Return one figure of every draw, as a view that can be written to."""
        return self.figures[:, self.FIGURES.index(name)]
