"""Cut the time up to the horizon into bins, each of which stands for one moment.

An event counts at its bin's moment. A patient is at risk there if they entered before it, and were
not censored before it. So with few distinct times nothing is lost, and otherwise those who came or
went within a bin count for about half of it, as in the life table.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.follow_up import TICK, FollowUp
from fastcomp._engine.hazard_records import RiskSets
from fastcomp._nuisance.outcomes.curves.knots import round_between
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.limits import SMALLEST_CELL

# It has no derivation. The study "survival-bins" in benches/studies varies it.
_MOST_BINS = 50


def _bin_ends(exits: Floats) -> list[int]:
    """Return how many of the sorted times come by each bin's end. A few may be left over."""
    n_bins = min(_MOST_BINS, len(exits) // SMALLEST_CELL)
    changes = np.append(np.flatnonzero(np.diff(exits) > TICK) + 1, len(exits))
    ends = [0]
    while n_bins and ends[-1] + SMALLEST_CELL <= len(exits):
        next_quantile = -(-(ends[-1] * n_bins // len(exits) + 1) * len(exits) // n_bins)
        ends.append(
            int(changes[changes.searchsorted(max(next_quantile, ends[-1] + SMALLEST_CELL))])
        )
    return ends[1:]


@dataclass(frozen=True)
class TimeBins:
    """Times are shares of the horizon. Each moment is the mean of a whole cell of patients'."""

    edges: tuple[float, ...]  # (B - 1,): round numbers, on which no patient is
    moments: tuple[float, ...]  # (B,)
    # An event at the horizon costs no time, and is often how reaching it was coded.
    counts_horizon: bool

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats, counts_horizon: bool) -> TimeBins:
        """Return bins that share out equally those who left by the horizon, for any reason."""
        one_bin = cls((), (0.5,), counts_horizon)
        left = one_bin.ended(follow_up) | (follow_up.censored & (follow_up.time >= 0))
        order = np.argsort(follow_up.exits[left])
        exits, weights = follow_up.exits[left][order], weights[left][order]
        if not (ends := _bin_ends(exits)):
            return one_bin
        starts = np.array([0, *ends[:-1]])
        totals = np.add.reduceat(
            np.array([weights * exits, weights])[:, : ends[-1]], starts, axis=1
        )
        edges = round_between(exits[starts[1:] - 1], exits[starts[1:]])
        return cls(tuple(edges.tolist()), tuple((totals[0] / totals[1]).tolist()), counts_horizon)

    def ended(self, follow_up: FollowUp) -> Bools:
        """Return whose follow-up an event of any cause ended."""
        return (follow_up.event != 0) & (self.counts_horizon | (follow_up.exits < 1))

    def risk_sets(self, follow_up: FollowUp, cohort: Cohort) -> RiskSets:
        """Return the bins in which each patient was at risk of an event."""
        ended = self.ended(follow_up)
        stop = np.where(
            ended,
            np.searchsorted(self.edges, follow_up.exits) + 1,
            np.searchsorted(self.moments, follow_up.exits + 1.5 * TICK),
        )
        start = np.searchsorted(self.moments, follow_up.entries + TICK / 2)
        start = np.minimum(start, stop - ended)
        return RiskSets(cohort.arms, start, stop, cohort.n_arms, len(self.moments))
