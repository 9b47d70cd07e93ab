"""Intervals for two constant weights, by inverting a bootstrap-calibrated likelihood-ratio test.

They serve the outcome models that have no joint posterior. The score of `planning` is a step
function of the first weight w, with many modes, so no chi-square describes it. The statistic is

    depth(w) = max score - min(max score at or below w, max score at or above w)

which is the log likelihood ratio once the valleys between modes are filled in. The interval is
{w: depth(w) <= c}. Each bootstrap draw has a *shortfall*, which is its own depth at the weights
that generated it, and c is the `level` quantile of those.

This is a test-inversion bootstrap (Carpenter, JRSS B 61, 1999), with one shortcut. That method
simulates afresh at each w that it tests, and we simulate only at the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._choice.intervals import ConstantIntervals, log_ratio, upper_quantile
from fastcomp._engine.interface import Engine
from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Floats

# Scores take few values, so a depth can equal c. This keeps rounding from leaving it out.
_SAME_DEPTH = 1e-8


@dataclass(frozen=True)
class LikelihoodRatioSet(ConstantIntervals):
    """The weights whose likelihood is as near the best as, in draws, the true weights' was."""

    shortfalls: Floats  # (draws,)
    first_weights: Floats  # the points at which the interval widens
    depths: Floats  # of each of those points

    @classmethod
    def of(
        cls, engine: Engine, problem: Problem, estimate: Floats, shortfalls: Floats
    ) -> LikelihoodRatioSet:
        """Return the set, with every point that could end its interval at some level."""
        stretches, scores = engine.sweep_scores(problem, shortfalls.max() + _SAME_DEPTH)
        lows, highs = stretches.T
        # A stretch can end the interval only if none further out scores higher.
        best_from_left = scores == np.maximum.accumulate(scores)
        best_from_right = scores == np.maximum.accumulate(scores[::-1])[::-1]
        first_weights = np.append(lows[best_from_left], highs[best_from_right])
        depths = scores.max() - np.append(scores[best_from_left], scores[best_from_right])
        return cls(estimate, shortfalls, first_weights, depths)

    def _ends(self, a: Floats, b: Floats, level: float) -> Floats:
        """Return the range of the log ratio over the weights that the test accepts."""
        critical_depth = upper_quantile(self.shortfalls, level)
        accepted = self.first_weights[self.depths <= critical_depth + _SAME_DEPTH]
        ratios = log_ratio(np.column_stack([accepted, 1 - accepted]), a, b)
        return np.array([ratios.min(), ratios.max()])


@dataclass(frozen=True)
class UnionOfIntervals(ConstantIntervals):
    """The weights that some part accepts, and those between them.

    This inverts an intersection-union test, which rejects only where every part does (Berger,
    Technometrics 24, 1982). So it covers at least as often as its best part. The likelihood-ratio
    set falls short with rare events, and both do with one very noisy outcome: see the study "union"
    in benches/studies.
    """

    parts: tuple[ConstantIntervals, ...]

    def _ends(self, a: Floats, b: Floats, level: float) -> Floats:
        """Return the lowest of the parts' low ends, and the highest of their high ends."""
        lows, highs = np.transpose([part.ends(a, b, level) for part in self.parts])
        return np.array([lows.min(), highs.max()])
