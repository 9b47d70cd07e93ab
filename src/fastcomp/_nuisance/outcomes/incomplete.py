"""What the models of censored and of missing outcomes share."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.interface import OutcomeData, OutcomeModel
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.pooled.specification import Pooled
from fastcomp._runtime.arrays import Floats, at_arms

NEXT_TO_NO_CHANCE = 0.05  # of being seen; such a patient would stand for twenty


def least_chance(cohort: Cohort) -> float:
    """Return the least chance that a patient is taken to have had of being seen.

    It is the bound of Gruber, Phillips, Lee and van der Laan (American Journal of Epidemiology 191,
    2022), which keeps one patient from deciding an estimate, and vanishes in a large cohort.
    """
    n = len(cohort.X)
    return min(0.5, 5 / (math.sqrt(n) * math.log(n)))


def nuisance_specification(data: OutcomeData, link: str) -> Pooled:
    """Return the model of who is seen. It is searched for curves if these outcomes are."""
    return Pooled(link, curves=any(map(FlexibleOutcomes.accepts, data.specifications)))


def fit_pooled(data: OutcomeData) -> PooledOutcomes:
    """Return the pooled model, with curves if any outcome asks for them."""
    has_curves = any(map(FlexibleOutcomes.accepts, data.specifications))
    kind = FlexibleOutcomes if has_curves else PooledOutcomes
    return kind.fit(data, np.random.default_rng(0))  # which draws nothing


@dataclass(frozen=True)
class IncompleteOutcomes(OutcomeModel):
    """Outcomes that some patients lack. Their means follow from a regression on other data."""

    model: OutcomeModel

    @property
    def regression(self) -> OutcomeModel:
        return self.model

    @abstractmethod
    def completed(self, training: OutcomeData, held: OutcomeData) -> Floats: ...

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return those of the doubly robust outcomes."""
        fitted = at_arms(self.means(data.designs), data.cohort.arms)
        return self.completed(data, data) * data.factors - fitted
