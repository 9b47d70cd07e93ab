"""Algorithm 2: a random walk on theta, with a full profile fit at every step."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.records import ChainFit, Problem
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.constants import TIE
from fastcomp.reference._profile import Scorer
from fastcomp.reference._rule import recommend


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


def walk_each(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int = 1
) -> ChainFit:
    fits = []
    with np.errstate(divide="ignore"):
        log_uniforms = np.log(uniforms)
    for moves, thresholds in zip(steps, log_uniforms, strict=True):
        chain = Chain(problem, start)
        accepted = [
            chain.advance(chain.theta + move, threshold)
            for move, threshold in zip(moves, thresholds, strict=True)
        ]
        fit = chain.scorer.fit(chain.treat(chain.best_theta) == problem.treated)
        fits.append((chain.best_theta, fit.beta, fit.loglik, accepted, fit.converged))
    return ChainFit(*map(np.array, zip(*fits, strict=True)))
