"""A Markov chain on theta, with a full profile fit at every step."""

from __future__ import annotations

from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.constants import TIE
from fastcomp.reference._core.weights import recommend
from fastcomp.reference._threshold.profile import Scorer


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
