"""The pooled regression, with its shrinkage chosen by marginal likelihood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import xlogy

from fastcomp._engine.pooled_records import PooledProblem, PooledSolution, mean_of
from fastcomp._runtime.arrays import Floats, softmax
from fastcomp._runtime.constants import (
    LARGEST_LOG_MEAN,
    LEAST_DISPERSION,
    MAX_ITERATIONS,
    PILOT_DECREMENT,
    POOLED_DECREMENT,
)
from fastcomp._runtime.tolerances import ROUNDING, TINY

_MAX_HALVINGS = 40  # they leave about 1e-12 of the step


def fit_pooled(problem: PooledProblem, threads: int = 1) -> PooledSolution:
    """Fit one generalised linear model to all the arms, and shrink the variation in their effects.

    Parameters
    ----------
    problem : PooledProblem
        The data, the link and the priors. The coefficients that make the effects vary are normal
        about zero, and their standard deviation, the spread, is one of `problem.spreads`.
    threads : int, default 1
        Unused.

    Returns
    -------
    PooledSolution
        The posterior mode and probability of each spread, each arm's information, the dispersion,
        the effective number of coefficients, and whether Newton-Raphson converged.

    Notes
    -----
    The likelihood is a quasi-likelihood [1]_: the normal's, the binomial's or Poisson's, by the
    link, over a dispersion. The spreads are equally likely beforehand.

    1. Find the posterior mode at the least spread by Newton-Raphson, and estimate the dispersion.
    2. Weigh the spreads by Laplace's approximation to their marginal likelihoods [2]_.
    3. Find the mode at the spreads' posterior geometric mean, so that strong variation is followed
       too, and estimate the dispersion again.
    4. Weigh the spreads again.

    Laplace's method would expand the likelihood about each spread's own mode. Here one quadratic
    expansion, at the latest fit b, serves them all, which saves passes over the patients and is
    exact for the identity link. A spread gives the prior precision P, and the log posterior the
    gradient g and the Hessian -H. Then, up to a constant::

        mode                    = b + inv(H) g
        log marginal likelihood = (g' inv(H) g - b' P b + log det P - log det H) / 2

    With risk sets it is Cox's partial likelihood, with Breslow's treatment of ties [3]_. That is
    Poisson's once each patient's exposure is the baseline hazard over their bins at risk. Its
    information is less by how far the risk sets' means drift over time. The intercept has no part
    in it, and stands for the level of the baseline.

    References
    ----------
    .. [1] Wedderburn (1974). Quasi-likelihood functions, generalized linear models, and the
       Gauss-Newton method. Biometrika 61.
    .. [2] Tierney and Kadane (1986). Accurate approximations for posterior moments and marginal
       densities. Journal of the American Statistical Association 81.
    .. [3] Breslow (1974). Covariance analysis of censored survival data. Biometrics 30.
    """
    regression = _Regression(problem)
    regression.maximise(problem.spreads[0], PILOT_DECREMENT)
    _, probabilities = regression.weigh_spreads()
    spread = float(np.exp(probabilities @ np.log(problem.spreads)))
    converged = regression.maximise(spread, POOLED_DECREMENT)
    candidates, probabilities = regression.weigh_spreads()
    information = regression.sums.information / regression.dispersion
    return PooledSolution(
        candidates,
        probabilities,
        information,
        regression.sums.drift / np.sqrt(regression.dispersion),
        regression.dispersion,
        regression.effective_dof,
        converged,
    )


class _Sums(NamedTuple):
    """Sums over the patients, at a dispersion of one."""

    loglik: float
    gradient: Floats  # (arms, q)
    information: Floats  # (arms, q, q)
    drift: Floats  # (arms * q, strata * bins)
    variance_ratio: float  # the sum of the squared residuals, over the sum of their variances


def _loglik(problem: PooledProblem, eta: Floats, means: Floats) -> float:
    """Return the quasi-log-likelihood for which the problem's link is the canonical one."""
    response, weights = problem.response, problem.weights
    if problem.link == "identity":
        return -float(weights @ (response - eta) ** 2) / 2
    if problem.link == "logit":
        return float(weights @ (response * eta - np.logaddexp(0, eta)))
    loglik = weights @ (response * np.minimum(eta, LARGEST_LOG_MEAN) - means)
    if problem.risk_sets is not None:
        events = problem.events
        loglik += np.sum(xlogy(events, problem.baseline(eta)[: len(events)]))
    return float(loglik)


def _drift(problem: PooledProblem, eta: Floats) -> Floats:
    """Return `PooledSolution.drift`, at a dispersion of one."""
    sets, events = problem.risk_sets, problem.events
    n_arms, q = len(problem.offsets), problem.design.shape[1]
    drift = np.zeros((n_arms, q, *events.shape))
    if sets is not None:
        risks = problem.weights * mean_of("log", eta)
        means = np.array([sets.at_risk(risks * x) for x in problem.design.T])
        means /= sets.denominators(risks)
        for arm in range(n_arms):
            stratum = arm % len(events)
            centres = means[:, arm] @ events[stratum] / (events[stratum].sum() + TINY)
            drift[arm, :, stratum] = (means[:, arm] - centres[:, None]) * np.sqrt(events[stratum])
    return drift.reshape(n_arms * q, events.size)


class _Regression:
    """A fit in progress: the unknowns, the sums at them, and the dispersion."""

    def __init__(self, problem: PooledProblem) -> None:
        self.problem = problem
        self.expansion = problem.expansion
        members = [np.flatnonzero(problem.arms == arm) for arm in range(len(problem.offsets))]
        self.by_arm = [(rows, problem.design[rows]) for rows in members]
        self._move_to(np.zeros(self.expansion.shape[1]))
        self.effective_dof = 0.0
        self.dispersion = self._estimate_dispersion()

    def _coefficients(self, unknowns: Floats) -> Floats:
        """Return each arm's coefficients (arms, q), with its offset in its intercept."""
        coefficients = (self.expansion @ unknowns).reshape(len(self.by_arm), -1)
        coefficients[:, 0] += self.problem.offsets
        return coefficients

    def _move_to(self, unknowns: Floats) -> None:
        """Take these unknowns, and make one pass over the patients for their sums."""
        problem = self.problem
        eta = np.empty(len(problem.arms))
        for (rows, design), own in zip(self.by_arm, self._coefficients(unknowns), strict=True):
            eta[rows] = design @ own
        means, variances = problem.moments(eta)
        residuals = problem.weights * (problem.response - means)
        working_weights = problem.weights * variances
        self.unknowns = unknowns
        self.sums = _Sums(
            loglik=_loglik(problem, eta, means),
            gradient=np.array([residuals[rows] @ x for rows, x in self.by_arm]),
            information=np.array([(x.T * working_weights[rows]) @ x for rows, x in self.by_arm]),
            drift=_drift(problem, eta),
            variance_ratio=residuals @ residuals / working_weights.sum(),
        )

    def _estimate_dispersion(self) -> float:
        """Return the moment estimate of the dispersion, corrected for the degrees of freedom.

        It is a ratio of sums, where Pearson's is a mean of ratios.
        """
        if not self.problem.dispersed:
            return 1.0
        n = self.problem.weights.sum()
        estimate = self.sums.variance_ratio * n / max(n - self.effective_dof, 1)
        return max(estimate, LEAST_DISPERSION)

    def _log_posterior(self, spread: float) -> float:
        """Return the log posterior density of the unknowns, up to a constant."""
        penalty = self.problem.precisions(spread) @ self.unknowns**2 / 2
        return float(self.sums.loglik / self.dispersion - penalty)

    def _derivatives(self, spread: float) -> tuple[Floats, Floats]:
        """Return the log posterior's gradient, and minus its Hessian."""
        precisions = self.problem.precisions(spread)
        score = self.sums.gradient.ravel() @ self.expansion / self.dispersion
        information = self.expansion.T @ block_diag(*self.sums.information) @ self.expansion
        drift = self.expansion.T @ self.sums.drift
        information -= drift @ drift.T
        gradient = score - precisions * self.unknowns
        hessian = information / self.dispersion + np.diag(precisions)
        return gradient, hessian

    def _ascend(self, step: Floats, spread: float) -> None:
        """Move by the step, halved until it does not lower the log posterior."""
        origin = self.unknowns
        before = self._log_posterior(spread)
        for _ in range(_MAX_HALVINGS):
            self._move_to(origin + step)
            if self._log_posterior(spread) >= before - ROUNDING * abs(before):
                return
            step = step / 2

    def maximise(self, spread: float, tolerance: float) -> bool:
        """Move to the posterior mode, update the dispersion, and return whether that converged.

        The tolerance is on the squared Newton decrement.
        """
        for _ in range(MAX_ITERATIONS):
            gradient, hessian = self._derivatives(spread)
            step = np.asarray(np.linalg.solve(hessian, gradient), np.float64)
            converged = bool(gradient @ step < tolerance)
            if converged:
                break
            self._ascend(step, spread)
        # A shrunk coefficient counts as one, less its posterior variance over its prior variance.
        # The others have weak priors, and count in full.
        shrunk_variances = np.diag(np.linalg.inv(hessian))[len(self.problem.ridge) :]
        self.effective_dof = len(hessian) - shrunk_variances.sum() / spread**2
        self.dispersion = self._estimate_dispersion()
        return converged

    def weigh_spreads(self) -> tuple[Floats, Floats]:
        """Return each spread's coefficients (S, arms, q), and its posterior probability (S,)."""
        candidates = []
        log_marginals = []
        for spread in self.problem.spreads:
            precisions = self.problem.precisions(spread)
            gradient, hessian = self._derivatives(spread)
            step = np.linalg.solve(hessian, gradient)
            candidates.append(self._coefficients(self.unknowns + step))
            _, log_determinant = np.linalg.slogdet(hessian)
            log_determinant_ratio = np.log(precisions).sum() - log_determinant
            twice_height = gradient @ step - precisions @ self.unknowns**2
            log_marginals.append((twice_height + log_determinant_ratio) / 2)
        return np.array(candidates), softmax(np.array(log_marginals))
