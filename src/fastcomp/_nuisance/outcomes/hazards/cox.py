"""Hazards over bins of time: a pooled regression for each kind of event, and its baseline."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._engine.hazard_records import from_here_on
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._runtime.arrays import Bools, Floats, at_arms

_CERTAIN = 1e100  # times a baseline, so that the hazards add up to one for everyone


def relative_hazards(model: PooledOutcomes, designs: Designs, n_kinds: int) -> Floats:
    """Return them as (n, arms, kinds). Any kind beyond the model's has one hazard for all."""
    relative = model.means(designs)
    n_unmodelled = n_kinds - relative.shape[2]
    if n_unmodelled:
        return np.pad(relative, ((0, 0), (0, 0), (0, n_unmodelled)), constant_values=1)
    return relative


def baseline_hazards(model: PooledOutcomes, data: OutcomeData, events: Bools) -> Floats:
    """Return Breslow's baselines (arms, kinds, B) for the events (n, kinds).

    They make the patients at risk expect the events that they had. But where the last of them all
    had one, hazards in proportion would spare the healthiest, who would then never have it.
    """
    cohort, sets = data.cohort, data.risk_sets
    assert sets is not None
    weights = cohort.sample_weights
    relative = at_arms(relative_hazards(model, data.designs, events.shape[1]), cohort.arms)
    stratified = [fit.response.stratified for fit in model.fits]
    stratified += [False] * (events.shape[1] - len(stratified))
    by_kind = [
        replace(sets, stratified=own).baseline(weights * had, weights * risks)
        for own, had, risks in zip(stratified, events.T, relative.T, strict=True)
    ]
    sets = replace(sets, stratified=any(stratified))
    leaving = sets.in_stratum(sets.leaving(np.ones(len(events))))
    is_last = sets.in_stratum(
        sets.leaving(np.any(events, axis=1).astype(np.float64))
    ) == from_here_on(leaving)
    return np.stack(by_kind, axis=1) * np.where(is_last & (leaving > 0), _CERTAIN, 1)[:, None]
