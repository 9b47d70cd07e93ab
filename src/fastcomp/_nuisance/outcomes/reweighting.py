"""Refit the outcome models to one draw of the Bayesian bootstrap, or of the ordinary one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._runtime.arrays import Floats, Ints


class Resample(NamedTuple):
    """What one refit of the choices is given."""

    sample_weights: Floats  # (n,): times the multipliers
    means: Floats  # (n, arms, K): from this draw's outcome models


def multipliers(groups: Ints, stream: np.random.Generator) -> Floats:
    """Return each patient's standard exponential multiplier, which their whole group shares."""
    return stream.standard_exponential(groups.max() + 1)[groups]


@dataclass(frozen=True)
class Reweighter:
    """Makes resamples by refitting the outcome models, for those that the kernel cannot refit."""

    outcomes: OutcomeModels
    data: OutcomeData

    def _take_copies(self, counts: Ints) -> OutcomeData:
        """Return the data with each patient repeated so many times."""
        drawn = self.data.take(np.repeat(np.arange(len(counts)), counts))
        if len(np.unique(drawn.cohort.arms)) < self.data.cohort.n_arms:
            raise ValueError(
                "A bootstrap draw left an arm empty. Merge or leave out the smallest arm."
            )
        return drawn

    def __call__(self, groups: Ints, stream: np.random.Generator) -> Resample:
        """Return one resample, in which the patients of a group stay together."""
        cohort = self.data.cohort
        if self.outcomes.takes_any_sample:
            sample_weights = multipliers(groups, stream) * cohort.sample_weights
            drawn = replace(self.data, cohort=replace(cohort, weights=sample_weights))
        else:
            units = stream.integers(cohort.n_units, size=cohort.n_units)
            counts = np.bincount(units, minlength=cohort.n_units)[groups]
            sample_weights = counts * cohort.sample_weights
            drawn = self._take_copies(counts)
        # Each draw has a basis of its own, whose design must not be kept.
        means = self.outcomes.refit(drawn, stream).means(Designs(cohort.X))
        return Resample(sample_weights, means)
