"""A Markov chain on theta, with a full profile fit at every step or after every run of steps."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Bools, Floats, expit
from fastcomp._runtime.constants import (
    FIRST_CREDIT,
    FLOOR,
    FURTHEST_EXPANSION,
    REJECTED_RUN_COST,
    TIE,
)
from fastcomp.reference._core.weights import recommend
from fastcomp.reference._threshold.profile import Profile, Scorer


class Chain:
    def __init__(self, problem: Problem, start: Floats) -> None:
        self.problem, self.scorer = problem, Scorer(problem)
        self.theta = self.best_theta = start
        self.score = self.best_score = self.scorer.score(self.treat(start))

    def treat(self, theta: Floats) -> Bools:
        design = self.problem.utility_design
        return recommend(design, self.problem.contrasts, theta.reshape(-1, design.shape[1]))

    def advance(self, proposal: Floats, log_threshold: float) -> bool:
        """Move to the proposal if its score gains at least `log_threshold`."""
        score = self.scorer.score(self.treat(proposal))
        if score - self.score < log_threshold - 1e-12:  # the same rule must gain zero, not less
            return False
        self.theta, self.score = proposal, score
        if score >= self.best_score + TIE:
            self.best_theta, self.best_score = proposal, score
        return True


class DelayedChain(Chain):
    """While it has credit, it advances on a quadratic surrogate for the score. After a run of
    steps, the exact score accepts or rejects them all, by how much more it gained than the
    surrogate did.

    That leaves the posterior exact if a run is as likely backwards as forwards, so its moves must
    come in random order.
    """

    def __init__(self, problem: Problem, start: Floats) -> None:
        super().__init__(problem, start)
        self.credit = 0

    @property
    def delayed(self) -> bool:
        return self.credit > 0

    def start_delaying(self) -> None:
        self.credit = FIRST_CREDIT
        self.fit_surrogate()

    def fit_surrogate(self) -> None:
        """Expand each patient's part of the likelihood about their log-odds at the present state,
        and begin a run."""
        design, ridge = self.problem.accuracy_design, self.problem.ridge
        beta = Profile(design, ridge).fit(self.treat(self.theta) == self.problem.treated).beta
        eta = np.clip(design @ beta, -FURTHEST_EXPANSION, FURTHEST_EXPANSION)
        variances = expit(eta) * expit(-eta)
        self.information = (design.T * (variances + FLOOR)) @ design + np.diag(ridge)
        self.centre = (expit(eta) - variances * eta) @ design
        self.level = self._surrogate(self.theta)
        self.first = self.theta, self.level

    def _surrogate(self, theta: Floats) -> float:
        agree = self.treat(theta) == self.problem.treated
        gap = agree @ self.problem.accuracy_design - self.centre
        quadratic = gap @ np.linalg.solve(self.information, gap) / 2
        return float(quadratic + self.problem.count_prior[agree.sum()])

    def advance(self, proposal: Floats, log_threshold: float) -> bool:
        if not self.delayed:
            return super().advance(proposal, log_threshold)
        level = self._surrogate(proposal)
        if level - self.level < log_threshold:
            return False
        self.theta, self.level = proposal, level
        return True

    def confirm(self, log_threshold: float) -> bool:
        """End the run, and begin the next. A run that is rejected goes back to where it began."""
        confirmed = super().advance(self.theta, log_threshold + self.level - self.first[1])
        self.credit += 1 if confirmed else -REJECTED_RUN_COST
        if not confirmed:
            self.theta, self.level = self.first
        self.first = self.theta, self.level
        return confirmed
