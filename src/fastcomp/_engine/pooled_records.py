"""What passes between the pooled outcome model and either backend.

`fastcomp._nuisance.outcomes.pooled.regression` states the model, its priors and their sources.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._engine.hazard_records import RiskSets
from fastcomp._runtime.arrays import Floats, Ints, expit
from fastcomp._runtime.constants import LARGEST_LOG_MEAN

LINKS = "identity", "logit", "log"  # the kernels know each by its position


def mean_of(link: str, eta: Floats) -> Floats:
    """Return the means of these linear predictors. The log link's are capped, to stay finite."""
    if link == "identity":
        return eta
    return expit(eta) if link == "logit" else np.exp(np.minimum(eta, LARGEST_LOG_MEAN))


def link_of(link: str, means: Floats) -> Floats:
    """Return the linear predictors of these means, kept finite at the edge of the link's range."""
    if link == "identity":
        return means
    edge = np.finfo(np.float64).eps
    if link == "log":
        return np.log(np.maximum(means, edge))
    risks = np.clip(means, edge, 1 - edge)
    return np.log(risks / (1 - risks))


def inverse_link(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """Return the means of these linear predictors, and the means' derivatives in them.

    Each link is canonical, so a derivative is also the variance function: 1, mean * (1 - mean) or
    the mean.
    """
    means = mean_of(link, eta)
    if link == "identity":
        return means, np.ones_like(eta)
    return means, means * expit(-eta) if link == "logit" else means


@dataclass(frozen=True)
class PooledProblem:
    """One outcome's generalised linear model, with its normal priors. For a patient x in arm a,

        link(mean) = offsets[a] + x @ (b + coding[a] @ g) + terms @ (term_arms[:, a] * h)

    The design holds x, with l columns, and then the T terms of any curves. The unknowns are laid
    out as b (l), then the first column of g (c), which holds the arms' main effects, then h (T),
    and then the rest of g (c, l - 1). That rest is normal about zero, with a standard deviation
    that is one of `spreads`. Arrays are C-contiguous.
    """

    design: Floats  # (n, q), with the intercept first
    arms: Ints  # (n,)
    response: Floats  # (n,): the outcome, coded for the link
    weights: Floats  # (n,): they sum to the effective number of patients
    link: str
    coding: Floats  # (arms, c): orthonormal contrasts between the arms
    offsets: Floats  # (arms,): the centre of the intercept's prior, plus any known effects
    ridge: Floats  # (l + c + T,): the precision of the prior on b, on the main effects and on h
    spreads: Floats  # (S,), rising
    dispersed: bool  # whether the dispersion is estimated; otherwise it is one
    term_arms: Floats  # (T, arms): one where a term applies to an arm, and otherwise zero
    # With these it is Cox's model. The link is the log, and the response is one for an event.
    risk_sets: RiskSets | None = None

    @property
    def events(self) -> Floats:
        """The weighted events (strata, bins) of Cox's model. Any other model has no strata."""
        if self.risk_sets is None:
            return np.zeros((0, 0))
        by_arm = self.risk_sets.leaving(self.weights * self.response)
        return by_arm.copy() if self.risk_sets.stratified else by_arm.sum(axis=0, keepdims=True)

    def baseline(self, predictors: Floats) -> Floats:
        """Return Breslow's baseline hazards (arms, bins) at these linear predictors (n,)."""
        assert self.risk_sets is not None
        risks = self.weights * mean_of(self.link, predictors)
        return self.risk_sets.baseline(self.weights * self.response, risks)

    def moments(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Return each response's mean and variance (n,). Cox's are the events expected."""
        means, variances = inverse_link(self.link, predictors)
        if self.risk_sets is not None:
            means = variances = means * self.risk_sets.while_at_risk(self.baseline(predictors))
        return means, variances

    @property
    def n_linear(self) -> int:
        """The number l of the design's columns that are not terms, with the intercept."""
        return self.design.shape[1] - len(self.term_arms)

    @property
    def unknowns(self) -> tuple[Ints, Floats]:
        """Each unknown's column of the design, and what it adds (unknowns, arms) in each arm."""
        n_linear = self.n_linear
        n_arms, n_contrasts = self.coding.shape
        columns = [
            np.arange(n_linear),
            np.zeros(n_contrasts, dtype=np.int64),
            np.arange(n_linear, self.design.shape[1]),
            np.tile(np.arange(1, n_linear), n_contrasts),
        ]
        loadings = [
            np.ones((n_linear, n_arms)),
            self.coding.T,
            self.term_arms,
            np.repeat(self.coding.T, n_linear - 1, axis=0),
        ]
        return np.concatenate(columns), np.ascontiguousarray(np.vstack(loadings))

    @property
    def expansion(self) -> Floats:
        """The matrix (arms * q, unknowns) that gives each arm's coefficients, less its offset."""
        columns, loadings = self.unknowns
        by_arm = np.zeros((len(self.coding), self.design.shape[1], len(columns)))
        by_arm[:, columns, np.arange(len(columns))] = loadings.T
        return by_arm.reshape(-1, len(columns))

    def precisions(self, spread: float) -> Floats:
        """Return the prior's precision for each unknown, at this spread."""
        varying = self.coding.shape[1] * (self.n_linear - 1)
        return np.append(self.ridge, np.full(varying, spread**-2))


class PooledSolution(NamedTuple):
    """The posterior mode at each spread, and how probable each spread is."""

    candidates: Floats  # (S, arms, q): each arm's coefficients, offsets included, at each spread
    probabilities: Floats  # (S,): each spread's posterior probability
    information: Floats  # (arms, q, q): each arm's, without the prior and over the dispersion
    # (arms * q, strata * bins): how far each risk set's mean row is from its stratum's, times the
    # root of its events over the dispersion. It has no columns but in Cox's model.
    drift: Floats
    dispersion: float
    effective_dof: float  # the effective number of coefficients
    converged: bool

    def times_information(self, matrix: Floats) -> Floats:
        """Return the information in all the arms' coefficients, times a matrix (arms * q, m)."""
        n_arms, q, _ = self.information.shape
        product = (self.information @ matrix.reshape(n_arms, q, -1)).reshape(matrix.shape)
        return product - self.drift @ (self.drift.T @ matrix) if self.drift.size else product

    @property
    def coefficients(self) -> Floats:
        """Each arm's coefficients (arms, q), averaged over the posterior of the spreads."""
        return np.tensordot(self.probabilities, self.candidates, 1)


@dataclass(frozen=True)
class LinkedMeans:
    """Outcome k's mean in arm a is origins[k] + units[k] * inverse_link(x @ coefficients[a, k])."""

    links: tuple[str, ...]
    origins: Floats  # (K,)
    units: Floats  # (K,)

    @classmethod
    def straight(cls, size: int) -> LinkedMeans:
        """Return the identity link, with no change of units, for so many outcomes."""
        return cls(("identity",) * size, np.zeros(size), np.ones(size))

    @classmethod
    def joined(cls, parts: Sequence[LinkedMeans], order: Ints) -> LinkedMeans:
        """Return several as one, with their outcomes put in this order."""
        links = [link for part in parts for link in part.links]
        origins, units = np.hstack([(part.origins, part.units) for part in parts]).take(order, 1)
        return cls(tuple(links[place] for place in order), origins, units)

    def by_outcome(self, columns: Floats, coefficients: Floats) -> Floats:
        """Return the means (K, arms, n), from the transposed design (q, n)."""
        means = np.empty((len(self.links), len(coefficients), columns.shape[1]))
        for k, link in enumerate(self.links):
            eta = coefficients[:, k] @ columns
            means[k] = self.origins[k] + self.units[k] * mean_of(link, eta)
        return means

    def __call__(self, design: Floats, coefficients: Floats) -> Floats:
        """Return the means (n, arms, K), from coefficients (arms, K, q)."""
        return np.ascontiguousarray(self.by_outcome(design.T, coefficients).T)

    def predictors(self, means: Floats) -> Floats:
        """Return the linear predictors (n, arms, K) that would give these means."""
        predictors = np.empty_like(means)
        for k, link in enumerate(self.links):
            predictors[..., k] = link_of(link, (means[..., k] - self.origins[k]) / self.units[k])
        return predictors
