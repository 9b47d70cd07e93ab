"""The profile log-likelihood: a logistic regression of agreement, by Newton-Raphson."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from fastcomp._engine.threshold_records import Problem, ProfileFit
from fastcomp._runtime.arrays import Bools, Floats, independent_columns
from fastcomp._runtime.constants import (
    CONVERGED,
    FLOOR,
    MAX_ITERATIONS,
    SEPARATED,
    SPANNED_CHOICE_TERM,
    TIE,
)


class Profile:
    """Fits one agreement vector after another, each from the last one's solution."""

    def __init__(self, design: Floats, ridge: Floats) -> None:
        gram = design.T @ design
        self.columns = independent_columns(gram, SPANNED_CHOICE_TERM) | (ridge > 0)
        self.design = np.asfortranarray(design[:, self.columns])
        self.gram = gram[np.ix_(self.columns, self.columns)]
        self.penalty = FLOOR * self.gram + np.diag(ridge[self.columns])
        self.beta = np.zeros(len(self.gram))
        self.hessian = self.penalty
        self.converged = True

    def objective(self, statistic: Floats, beta: Floats, eta: Floats) -> float:
        partition = np.maximum(eta, 0).sum() + np.log1p(np.exp(-np.abs(eta))).sum()
        return float((statistic - self.penalty @ beta / 2) @ beta - partition)

    def maximise(self, agree: Bools) -> float:
        """The largest penalised log-likelihood."""
        design, beta = self.design, self.beta
        statistic, eta = agree @ design, design @ beta
        for _ in range(MAX_ITERATIONS):
            mean = expit(eta)
            gradient = statistic - mean @ design - self.penalty @ beta
            self.hessian = (design.T * (mean * (1 - mean))) @ design + self.penalty
            step = np.linalg.solve(self.hessian, gradient)
            decrement = float(gradient @ step)
            if decrement < CONVERGED:
                self.beta = beta + step
                return self.objective(statistic, beta, eta) + decrement / 2
            change = design @ step
            if np.abs(change).max() > 1:  # a shorter step always ascends
                before = self.objective(statistic, beta, eta)
                if before < -len(eta) * np.log(2) * (1 + 1e-9):  # worse than starting afresh
                    step, change = -beta, -eta
                while self.objective(statistic, beta + step, eta + change) < before - 1e-10:
                    step, change = step / 2, change / 2
            beta, eta = beta + step, eta + change
        self.beta, self.converged = beta, False
        return self.objective(statistic, beta, eta)

    def fit(self, agree: Bools) -> ProfileFit:
        loglik = self.maximise(agree) + self.beta @ self.penalty @ self.beta / 2
        # Under separation only the floor holds beta back, so lifting it would move the fit.
        release = np.linalg.solve(self.hessian, FLOOR * self.gram @ self.beta)
        beta = np.zeros(len(self.columns))
        beta[self.columns] = self.beta
        separated = release @ self.gram @ release > SEPARATED
        return ProfileFit(beta, min(loglik, 0.0), separated, self.converged)


class Scorer(Profile):
    """Scores the recommendations of one rule after another."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.accuracy_design, problem.ridge)
        self.problem = problem

    def score(self, treat: Bools) -> float:
        agree = treat == self.problem.treated
        return self.maximise(agree) + self.problem.count_prior[np.count_nonzero(agree)]


def fit_each(design: Floats, agree: Bools, ridge: Floats, threads: int = 1) -> ProfileFit:
    fits = [Profile(design, ridge).fit(row) for row in agree]
    return ProfileFit(*map(np.array, zip(*fits, strict=True)))


def first_best(scores: Floats | list[float]) -> int:
    best = 0
    for index, score in enumerate(scores):
        if score > scores[best] + TIE:
            best = index
    return best
