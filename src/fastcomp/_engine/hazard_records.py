"""What passes between the models of hazards and either backend.

Time is cut into B bins. A patient who is at risk in bin b has the event there with the chance
baseline[arm, b] * relative, where `relative` is the exponential of their linear predictor.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.constants import RISK_SET_ROUNDING
from fastcomp._runtime.tolerances import TINY


def from_here_on(by_bin: Floats) -> Floats:
    """Return the sums (arms, B) over each bin and all the later ones."""
    return np.cumsum(by_bin[:, ::-1], axis=1)[:, ::-1]


@dataclass(frozen=True)
class RiskSets:
    """Patient i is at risk in the bins from start[i] to stop[i] - 1. Any event is in the last."""

    arms: Ints
    start: Ints
    stop: Ints
    n_arms: int
    n_bins: int
    stratified: bool = False  # each arm has a baseline of its own

    def _sums_by(self, edges: Ints, values: Floats) -> Floats:
        cells = self.arms * (self.n_bins + 1) + edges
        sums = np.bincount(cells, values, self.n_arms * (self.n_bins + 1))
        return np.asarray(sums, np.float64).reshape(self.n_arms, -1)[:, 1:]

    def leaving(self, values: Floats) -> Floats:
        """Return the sums (arms, B) of values (n,) over those whose last bin it is."""
        return self._sums_by(self.stop, values)

    def at_risk(self, values: Floats) -> Floats:
        """Return the sums (arms, B) of values (n,) over those who are at risk."""
        return from_here_on(self.leaving(values) - self._sums_by(self.start, values))

    def in_stratum(self, by_arm: Floats) -> Floats:
        """Return sums (arms, ...) added over the arms that share each one's baseline."""
        return by_arm if self.stratified else np.broadcast_to(by_arm.sum(axis=0), by_arm.shape)

    def denominators(self, risks: Floats) -> Floats:
        """Return each risk set's total (arms, B), kept above what rounding could leave of it."""
        rounding = RISK_SET_ROUNDING * from_here_on(self._sums_by(self.start, risks))
        return self.in_stratum(np.maximum(self.at_risk(risks), 0) + rounding) + TINY

    def baseline(self, events: Floats, risks: Floats) -> Floats:
        """Return Breslow's hazards (arms, B), from the weighted events and relative hazards."""
        return self.in_stratum(self.leaving(events)) / self.denominators(risks)

    def while_at_risk(self, by_bin: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return each patient's sum of values (arms, B, ...) over their own bins."""
        running = np.insert(np.cumsum(by_bin, axis=1), 0, 0, axis=1)
        arms = self.arms[rows]
        return running[arms, self.stop[rows]] - running[arms, self.start[rows]]


class Hazards(NamedTuple):
    """The hazards of C competing causes. Where they add up to over one, they are scaled down."""

    relative: Floats  # (C, n)
    baseline: Floats  # (C, B)


class Payoffs(NamedTuple):
    """Outcome k is values[k, b] if its cause ends follow-up in bin b, and otherwise zero."""

    causes: Ints  # (K,)
    values: Floats  # (K, B)


class Histories(NamedTuple):
    """What was seen of some patients, and how likely it was to be seen."""

    start: Ints  # with the next, their bins at risk
    stop: Ints
    ended: Ints  # (n,): one if an event of any cause ended the last of those, and otherwise zero
    payoffs: Floats  # (K, n): of that event
    censoring: Hazards  # of being lost just before each bin
    entry: Hazards  # of coming under observation just before each bin
    least_chance: float  # that any patient is taken to have of being in view
