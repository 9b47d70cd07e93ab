"""The chance of being in view, from Cox models of censoring and of delayed entry.

Both are on the arm and the covariates, and over the bins of the events. A patient is lost, or
enters, just before a bin's moment.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastcomp._engine.hazard_records import Hazards, RiskSets
from fastcomp._nuisance.outcomes.hazards.cox import baseline_hazards
from fastcomp._nuisance.outcomes.incomplete import (
    NEXT_TO_NO_CHANCE,
    fit_pooled,
    nuisance_specification,
)
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._runtime.arrays import Bools, Floats, Ints, at_arms
from fastcomp._runtime.tolerances import TINY_SCALE


class Observation(NamedTuple):
    """The hazard of being lost, or of entering. Without a model it is the same for everyone."""

    model: PooledOutcomes | None
    baselines: Floats  # (arms, 1, B)

    @classmethod
    def fit(cls, data: OutcomeData, sets: RiskSets, events: Bools) -> Observation:
        specifications = [nuisance_specification(data, "log")]
        own = replace(data.with_responses(events[:, None], specifications), risk_sets=sets)
        model = fit_pooled(own)
        return cls(model, baseline_hazards(model, own, events[:, None]))

    def first_unseen(self, data: OutcomeData, sets: RiskSets) -> Ints:
        """Return the bin by which each patient would have next to no chance of not being lost."""
        assert self.model is not None
        relative = at_arms(self.model.means(data.designs), sets.arms)[:, 0]
        needed = -np.log(NEXT_TO_NO_CHANCE) / np.maximum(relative, TINY_SCALE)
        first = np.empty_like(sets.start)
        for arm, (baseline,) in enumerate(self.baselines):
            rows = sets.arms == arm
            cumulative = np.append(0, np.cumsum(baseline))
            first[rows] = (
                cumulative.searchsorted(cumulative[sets.start[rows]] + needed[rows], "right") - 1
            )
        return first

    def by_arm(self, data: OutcomeData, members: list[Ints]) -> list[Hazards]:
        """Return the hazards of each arm's members."""
        shape = len(data.cohort.X), len(members), 1
        relative = np.ones(shape) if self.model is None else self.model.means(data.designs)
        return [
            Hazards(np.ascontiguousarray(relative[rows, arm].T), self.baselines[arm])
            for arm, rows in enumerate(members)
        ]


def fit_censoring(data: OutcomeData, sets: RiskSets, ended: Bools) -> Observation:
    """Return the hazard of being lost, from the events' risk sets and who had one."""
    lost = ~ended & (sets.stop < sets.n_bins)
    return Observation.fit(data, replace(sets, stop=sets.stop + lost), lost)


def fit_entry(data: OutcomeData, sets: RiskSets) -> Observation:
    """Return the hazard of entering, for those who have not yet done so."""
    if not sets.start.any():
        return Observation(None, np.tile(np.eye(1, sets.n_bins), (sets.n_arms, 1, 1)))
    entered = sets.start < sets.n_bins
    waiting = replace(sets, start=0 * sets.start, stop=sets.start + entered)
    return Observation.fit(data, waiting, entered)
