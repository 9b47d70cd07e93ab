"""The conditional logit, by Newton-Raphson; with patient-specific weights, by Gauss-Newton."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.logit_records import LogitProblem, LogitSolution
from fastcomp._runtime.arrays import Bools, Floats, independent_columns
from fastcomp._runtime.constants import (
    CONVERGED,
    FLOOR,
    GAUSS_NEWTON_SETTLED,
    LONGEST_STEP,
    MAX_ITERATIONS,
    NEARLY_SETTLED,
    NEWTON_SETTLED,
    SEPARATED,
    SPANNED_CHOICE_TERM,
)
from fastcomp.reference._core.weights import weights_at


class Likelihood:
    """Patients lie on the last axis, so that every operation runs along them."""

    def __init__(self, problem: LogitProblem) -> None:
        self.problem, others = problem, problem.n_arms - 1
        n, h = problem.habit_design.shape
        attributes = problem.attributes.transpose(2, 1, 0)
        if attributes.shape[1] > others:
            attributes = attributes[:, 1:] - attributes[:, :1]
        self.attributes = np.ascontiguousarray(attributes)
        self.weights = np.ones(n) if problem.weights is None else problem.weights
        self.chosen = self.weights * (problem.chosen == np.arange(1, problem.n_arms)[:, None])
        # The derivative of each later arm's utility in each coefficient: (P, arms - 1, n).
        self.slopes = np.zeros((problem.size, others, n))
        for arm in range(others):
            self.slopes[problem.leading + arm * h :][:h, arm] = problem.habit_design.T
        if problem.utility_design is None:
            self.slopes[: problem.leading] = self.attributes

    def utilities(self, beta: Floats) -> Floats:
        design, leading = self.problem.utility_design, self.problem.leading
        if design is None:
            return np.tensordot(beta, self.slopes, 1)
        weights = weights_at(design, beta[1:leading].reshape(-1, design.shape[1])).T[:, None]
        self.slopes[0] = (weights * self.attributes).sum(axis=0)
        pulls = beta[0] * (weights * (self.attributes - self.slopes[0]))[:-1]
        self.slopes[1:leading] = (pulls[:, None] * design.T[:, None]).reshape(
            leading - 1, *pulls.shape[1:]
        )
        return beta[0] * self.slopes[0] + np.tensordot(beta[leading:], self.slopes[leading:], 1)

    def __call__(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, its gradient and the Fisher information."""
        utilities = self.utilities(beta)
        top = np.maximum(utilities.max(axis=0), 0)
        odds = np.exp(utilities - top)
        total = odds.sum(axis=0) + np.exp(-top)
        chances, flat = odds / total, self.slopes.reshape(len(beta), -1)
        loglik = np.vdot(self.chosen, utilities) - self.weights @ (top + np.log(total))
        expected = (self.weights * chances).ravel()
        mean = np.einsum("pai,ai->pi", self.slopes, chances)
        information = (flat * expected) @ flat.T - (mean * self.weights) @ mean.T
        return float(loglik), flat @ (self.chosen.ravel() - expected), information


def _solve(matrix: Floats, vector: Floats, free: Bools) -> Floats:
    solution = np.zeros(len(vector))
    solution[free] = np.linalg.solve(matrix[np.ix_(free, free)], vector[free])
    return solution


def _bounded_step(
    hessian: Floats, gradient: Floats, usable: Bools, at_bound: Bools
) -> tuple[Floats, Bools]:
    """Newton's step in the coefficients that are not pressed against zero, and which those are."""
    free = usable & ~(at_bound & (gradient <= 0))
    while ((step := _solve(hessian, gradient, free))[at_bound] < 0).any():
        free &= ~(at_bound & (step < 0))
    return step, free


def fit_logit(
    problem: LogitProblem,
    ridge: Floats,
    start: Floats | None,
    threads: int = 1,
    centre: Floats | None = None,
) -> LogitSolution:
    likelihood, size, linear = Likelihood(problem), problem.size, problem.utility_design is None
    centre = np.zeros(size) if centre is None else centre
    prior = problem.precision(ridge)
    bounded = np.arange(size) < problem.bounded * (problem.leading if linear else 1)
    beta = np.zeros(size)
    state = likelihood(beta)
    gram, total = 4 * state[2], likelihood.weights.sum()
    floor = FLOOR * (gram + np.diag(bounded * np.diag(gram)))
    usable = independent_columns(
        gram + prior + np.diag(bounded * np.diag(floor)), SPANNED_CHOICE_TERM
    )
    unit = total / len(likelihood.weights)

    def objective(loglik: float, beta: Floats) -> float:
        return loglik - float(beta @ floor @ beta + (beta - centre) @ prior @ (beta - centre)) / 2

    if start is not None:
        beta = start * usable
        state = likelihood(beta)
    for _ in range(MAX_ITERATIONS):
        gradient = state[1] - floor @ beta - prior @ (beta - centre)
        hessian = state[2] + floor + prior
        step, free = _bounded_step(hessian, gradient, usable, bounded & (beta <= 0))
        decrement = gradient @ step
        reach = step @ gram @ step / total + (
            0 if linear else np.sum(step[1 : problem.leading] ** 2)
        )
        if decrement < unit * CONVERGED or reach < (
            NEWTON_SETTLED if linear else GAUSS_NEWTON_SETTLED
        ):
            break
        longest = LONGEST_STEP + np.sqrt(abs(beta @ gram @ beta) / total)
        falling = bounded & (step < 0)
        length = (-beta[falling] / step[falling]).min(
            initial=min(1, longest / np.sqrt(abs(reach) + 1e-300))
        )
        before = objective(state[0], beta)
        for _ in range(40):
            trial = beta + length * step
            trial[bounded & (trial < 1e-12 * beta)] = 0
            state = likelihood(trial)
            if objective(state[0], trial) >= before - 1e-12 * (unit + abs(before)):
                break
            length /= 2
        beta, step = trial, 0 * step
    final = np.where(bounded, np.maximum(beta + step, 0), beta + step)
    loglik = state[0] + state[1] @ (final - beta) - (final - beta) @ state[2] @ (final - beta) / 2
    # Under separation only the floor holds the coefficients back, so lifting it would move them.
    release = _solve(hessian, floor @ final, free)
    separated = bool(release @ gram @ release > SEPARATED * unit)
    return LogitSolution(
        final, min(float(loglik), 0.0), hessian, separated, bool(decrement < NEARLY_SETTLED * unit)
    )
