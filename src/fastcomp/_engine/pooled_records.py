"""What passes between the pooled outcome model and either backend."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._runtime.arrays import Floats, Ints, expit
from fastcomp._runtime.constants import LARGEST_LOG_MEAN

LINKS = "identity", "logit", "log"  # the kernels know each by its position


def mean_of(link: str, eta: Floats) -> Floats:
    if link == "identity":
        return eta
    return expit(eta) if link == "logit" else np.exp(np.minimum(eta, LARGEST_LOG_MEAN))


def inverse_link(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """The means; and their slopes in eta, which are also their variances up to a factor."""
    means = mean_of(link, eta)
    if link == "identity":
        return means, np.ones_like(eta)
    return means, means * expit(-eta) if link == "logit" else means


@dataclass(frozen=True)
class PooledProblem:
    """link(mean) = offsets[a] + x @ (b + coding[a] @ g), for a patient x in arm a.

    The unknowns are laid out as b (q), then the first column of g (c), which holds the arms' main
    effects, and then the rest of g (c, q - 1). That rest is normal about zero, with a standard
    deviation that is one of `spreads`. Arrays are C-contiguous.
    """

    design: Floats  # (n, q), with the intercept first
    arms: Ints  # (n,)
    response: Floats  # (n,)
    weights: Floats  # (n,)
    link: str
    coding: Floats  # (arms, c)
    offsets: Floats  # (arms,)
    ridge: Floats  # (q + c,): the precision of the prior on b and on the main effects
    spreads: Floats  # (S,), rising
    dispersed: bool  # whether the variance has a factor to estimate

    @property
    def expansion(self) -> Floats:
        """(arms * q, unknowns): from the unknowns to each arm's coefficients, less the offsets."""
        terms, shared = np.eye(self.design.shape[1]), np.ones((len(self.coding), 1))
        blocks = (shared, terms), (self.coding, terms[:, :1]), (self.coding, terms[:, 1:])
        return np.hstack([np.kron(*pair) for pair in blocks])

    def precisions(self, spread: float) -> Floats:
        """Of the prior on each unknown."""
        varying = self.coding.shape[1] * (self.design.shape[1] - 1)
        return np.append(self.ridge, np.full(varying, spread**-2))


class PooledSolution(NamedTuple):
    candidates: Floats  # (S, arms, q): each arm's coefficients, offsets included, at each spread
    chances: Floats  # (S,): the posterior over the spreads
    information: Floats  # (arms, q, q): each arm's, without the prior and over the dispersion
    dispersion: float
    freedom: float  # the effective number of coefficients
    converged: bool

    @property
    def coefficients(self) -> Floats:
        """(arms, q): the posterior mean."""
        return np.tensordot(self.chances, self.candidates, 1)


@dataclass(frozen=True)
class LinkedMeans:
    """Outcome k's mean in arm a is origins[k] + units[k] * inverse_link(x @ coefficients[a, k])."""

    links: tuple[str, ...]
    origins: Floats  # (K,)
    units: Floats  # (K,)

    @classmethod
    def straight(cls, size: int) -> LinkedMeans:
        return cls(("identity",) * size, np.zeros(size), np.ones(size))

    def _by_outcome(self, columns: Floats, coefficients: Floats) -> Iterator[Floats]:
        for k, link in enumerate(self.links):
            yield self.origins[k] + self.units[k] * mean_of(link, coefficients[:, k] @ columns)

    def utilities(self, columns: Floats, coefficients: Floats, weights: Floats) -> Floats:
        """(arms, n), from the design (q, n) and the weights (K, n)."""
        pairs = zip(weights, self._by_outcome(columns, coefficients), strict=True)
        return np.sum([weight * means for weight, means in pairs], axis=0)

    def __call__(self, design: Floats, coefficients: Floats) -> Floats:
        """(n, arms, K), from coefficients (arms, K, q)."""
        return np.ascontiguousarray(np.transpose(list(self._by_outcome(design.T, coefficients))))
