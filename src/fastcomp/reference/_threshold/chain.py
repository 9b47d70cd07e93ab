"""A Markov chain on theta, with a full profile fit at every step.

The target is prior(theta) * exp(power * score(theta)). Metropolis-Hastings (Hastings, Biometrika
57, 1970) accepts a proposal if, for a uniform U,

    score(proposal) - score(theta) >= (log U - log prior ratio - log correction) / power.

The correction is the density of the reverse move over that of the forward one, times any Jacobian.
The right side is the gain that is needed. The caller works it out, so a chain knows only scores.
"""

from __future__ import annotations

from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.constants import TIE
from fastcomp._runtime.tolerances import ROUNDING
from fastcomp.reference._core.weights import recommend
from fastcomp.reference._threshold.profile import Scorer


class Chain:
    """Where a chain stands, and the best state that it has visited. Theta is kept flat."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        self.problem = problem
        self.scorer = Scorer(problem)
        self.theta = self.best_theta = start
        self.score = self.best_score = self.scorer.score(self.agreement(start))

    def agreement(self, theta: Floats) -> Bools:
        """Return who received the arm that theta recommends."""
        design = self.problem.utility_design
        treat = recommend(design, self.problem.contrasts, theta.reshape(-1, design.shape[1]))
        return treat == self.problem.treated

    def advance(self, proposal: Floats, gain_needed: float) -> bool:
        """Move to the proposal if its score gains enough, and return whether it did."""
        score = self.scorer.score(self.agreement(proposal))
        if score - self.score < gain_needed - ROUNDING:  # the same rule must gain zero, not less
            return False
        self.theta = proposal
        self.score = score
        if score >= self.best_score + TIE:
            self.best_theta = proposal
            self.best_score = score
        return True
