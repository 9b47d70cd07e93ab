"""Cut the time up to the horizon into bins, each of which stands for one moment.

An event counts at its bin's moment. A patient is at risk there if they entered before it, and were
not censored before it. So with few distinct times nothing is lost, and otherwise those who came or
went within a bin count for about half of it, as in the life table.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.follow_up import NO_EVENT, TICK, FollowUp
from fastcomp._engine.hazard_records import RiskSets
from fastcomp._nuisance.outcomes.curves.knots import round_between
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.limits import SMALLEST_CELL

# It has no derivation. The study "survival-bins" in benches/studies varies it.
_MOST_BINS = 50


def _bin_starts(exits: Floats, ended: Bools) -> Ints:
    """Return how many of the sorted exits come before each bin.

    The events count for half and all the exits for half, or rare events would share a bin with
    patients who were censored long after. Only the last bin may have under a whole cell.
    """
    n = len(exits)
    n_bins = min(_MOST_BINS, n // SMALLEST_CELL)
    # Whole numbers keep a tie exact.
    masses = np.append(0, np.cumsum(n * ended + max(ended.sum(), 1)))
    changes = np.append(np.flatnonzero(np.diff(exits) > TICK) + 1, n)
    quantiles = masses * n_bins // masses[-1]
    starts = [0]
    while starts[-1] + SMALLEST_CELL <= n:
        full = changes[quantiles[changes].searchsorted(quantiles[starts[-1]] + 1)]
        starts.append(max(full, changes[changes.searchsorted(starts[-1] + SMALLEST_CELL)]))
    return np.array([start for start in starts if start < n])


def _moment(exits: Floats, ended: Bools, weights: Floats, lower: float, upper: float) -> float:
    """Return when the events in a bin with these edges came, as far as whole cells can say."""
    if ended.sum() >= SMALLEST_CELL:
        return float(np.average(exits[ended], weights=weights[ended]))
    middle = (lower + upper) / 2
    if len(exits) < SMALLEST_CELL:
        return middle
    mean = float(np.average(exits, weights=weights))
    # Many who are censored at one time end a bin, and would pull its few events to that time.
    return mean if np.ptp(exits) <= TICK else min(mean, middle)


@dataclass(frozen=True)
class TimeBins:
    """Times are shares of the horizon. None is a patient's own, unless a whole cell has it."""

    edges: tuple[float, ...]  # (B - 1,): round numbers, on which no patient is
    moments: tuple[float, ...]  # (B,)
    # An event at the horizon costs no time, and is often how reaching it was coded.
    counts_horizon: bool

    @classmethod
    def of(cls, follow_up: FollowUp, weights: Floats, counts_horizon: bool) -> TimeBins:
        """Return bins that share out those who left by the horizon."""
        one_bin = cls((), (0.5,), counts_horizon)
        ended = one_bin.ended(follow_up)
        left = np.flatnonzero(ended | (follow_up.censored & follow_up.is_recorded))
        if not len(left):
            return one_bin
        left = left[np.argsort(follow_up.exits[left])]
        exits, ended, weights = follow_up.exits[left], ended[left], weights[left]
        starts = _bin_starts(exits, ended)[1:]
        edges = [0.0, *round_between(exits[starts - 1], exits[starts]).tolist()]
        # The last bin ends soon after its last exit, for the horizon may be long after that.
        edges.append(min(1, round_between(exits[-1:], 2 * exits[-1:] - edges[-1] + TICK).item()))
        by_bin = (np.split(each, starts) for each in (exits, ended, weights))
        moments = map(_moment, *by_bin, edges, edges[1:])
        return cls(tuple(edges[1:-1]), tuple(moments), counts_horizon)

    def ended(self, follow_up: FollowUp) -> Bools:
        """Return whose follow-up an event of any cause ended."""
        return (follow_up.event != NO_EVENT) & (self.counts_horizon | (follow_up.exits < 1))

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
