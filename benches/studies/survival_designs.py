"""Simulated cohorts with censored times, whose true mean outcomes are known."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit

import fastcomp as fc

HORIZON = 5
_NODES, _MASSES = np.polynomial.legendre.leggauss(24)


class Followed(NamedTuple):
    X: np.ndarray
    arms: np.ndarray
    time: np.ndarray
    status: np.ndarray
    means: np.ndarray  # (n, arms, K)
    entry: np.ndarray | None = None

    @property
    def data(self):
        """The years that are lost to each of two causes."""
        outcomes = {
            name: fc.Survival(self.time, self.status, HORIZON, cause, entry=self.entry)
            for cause, name in enumerate(("cancer", "cardiac"), start=1)
        }
        return self.X, self.arms, outcomes


def _area(curve, horizon):
    """Return the integral of a function of time up to the horizon, in its square root."""
    roots = (_NODES + 1) / 2
    pairs = zip(roots, _MASSES, strict=True)
    return sum(horizon * root * mass * curve(horizon * root**2) for root, mass in pairs)


def _censoring_times(stream, X, arms, design):
    if design == "no censoring":
        return np.full(len(X), np.inf)
    if design == "wrong censoring":  # a window, whose width the covariates and arm set together
        return stream.uniform(0, 5.5 + 12 * expit(-2.5 * X[:, 0] * (0.3 + arms) - X[:, 2] ** 2))
    if design == "by date of entry":  # which is a covariate, so that half cannot reach the horizon
        return 1 + 8 * stats.norm.cdf(-X[:, 1])
    rates = 0.1 * np.exp(0.7 * X[:, 0]) * np.where(arms, 2, 0.7)
    return np.minimum(stream.exponential(1 / rates), 8)


def competing(stream, n, design="proportional"):
    """A drug has hazard ratios of 0.6 for cancer deaths and 1.6 for cardiac ones.

    Clinicians count a year alike whichever takes it. Frail and treated patients are lost sooner.
    """
    X = np.column_stack([stream.normal(size=(n, 8)), stream.random((n, 2)) < 0.3])
    log_rates = X[:, [0, 1, 2, 8, 9]] @ [[0.7, 0.2], [0.4, 0], [0, 0.7], [0.5, 0], [0, 0.6]]
    rates = np.exp(log_rates)[:, None] * [0.07, 0.04] * [[1, 1], [0.6, 1.6]]
    # Weibull's shapes. The cumulative hazards at two years stay as they are.
    shapes = np.ones((n, 2, 1))
    if design == "wrong hazards":
        shapes = np.exp(0.4 * X[:, 0] - 0.4 * X[:, 2, None].T * [[0], [1]]).T[..., None]
    if design == "early harm":
        shapes = shapes * [[1.5], [0.7]]
    totals = rates.sum(axis=2, keepdims=True)
    lost = rates / totals * _area(lambda t: -np.expm1(-2 * totals * (t / 2) ** shapes), HORIZON)

    arms = 1 * (stream.random(n) < expit(2 * (lost[:, 0] - lost[:, 1]).sum(axis=1)))
    received = np.arange(n), arms
    death = 2 * (stream.exponential(size=n) / (2 * totals[received][:, 0])) ** (
        1 / shapes[received][:, 0]
    )
    causes = 1 + (stream.random(n) < (rates / totals)[received][:, 1])
    end = _censoring_times(stream, X, arms, design)
    if design != "delayed entry":
        return Followed(X, arms, np.minimum(death, end), causes * (death < end), lost)
    entry = (stream.random(n) < expit(X[:, 1])) * stream.uniform(0, 3, n)
    end += entry
    whole = X, arms, np.minimum(death, end), causes * (death < end), lost, entry
    return Followed(*(column[entry < death] for column in whole))


def _poisson_means(rates, horizon):
    return sum(stats.poisson.sf(t, rates) for t in range(horizon))


def cui(stream, n, setting):
    """Return one of the four settings of Cui et al. (2023), and its horizon."""
    X = stream.random((n, 5))
    x1, x2, x3 = X.T[:3, :, None]
    both = np.array([0, 1])
    chances = (1 + stats.beta.pdf(x1, 2, 4)) / 4 if setting < 4 else expit(x1) * expit(x2)
    arms = 1 * (stream.random(n) < chances[:, 0])
    low, root = x1 < 0.5, np.sqrt(x2)
    if setting == 1:
        horizon = 1.5
        centres = -1.85 - 0.8 * low + 0.7 * root + 0.2 * x3 + (0.7 - 0.4 * low - 0.4 * root) * both
        means = _area(lambda t: stats.norm.sf(np.log(t) - centres), horizon)
        deaths = stream.lognormal(centres)
        rates = np.exp(-1.75 - 0.5 * root + 0.2 * x3 + (1.15 + 0.5 * low - 0.3 * root) * both)
        ends = np.sqrt(stream.exponential(1 / rates))
    elif setting == 2:
        horizon, rates = 2, np.exp(x1 + (x2 - 0.5) * both)
        means = _area(lambda t: np.exp(-rates * np.sqrt(t)), horizon)
        deaths, ends = stream.exponential(1 / rates) ** 2, stream.uniform(0, 3, (n, 2))
    else:
        horizon, rates = 15, x2**2 + x3 + 6 + 2 * (np.sqrt(x1) - 0.3) * both
        if setting == 4:
            horizon, rates = 3, x2 + x3 + np.maximum(x1 - 0.3, 0) * both
        means, deaths = _poisson_means(rates, horizon), stream.poisson(rates)
        ends = stream.poisson((12 if setting == 3 else 1) + np.logaddexp(0, x3) + 0 * both)
    death, end = np.minimum(deaths[np.arange(n), arms], horizon), ends[np.arange(n), arms]
    return Followed(X, arms, np.minimum(death, end), 1 * (death <= end), means[..., None]), horizon
