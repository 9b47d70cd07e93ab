"""The pooled model on further terms, which a search for curves finds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.extremes import covariate_limits
from fastcomp._data.size import Size
from fastcomp._nuisance.outcomes.curves.knots import check_size, make_grid
from fastcomp._nuisance.outcomes.curves.terms import Atom, FeatureSource, Term, Variable
from fastcomp._nuisance.outcomes.curves.words import capped_columns, describe
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.effects import direction
from fastcomp._nuisance.outcomes.pooled.link_choice import Room, fit_outcome
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes, require_estimable
from fastcomp._nuisance.outcomes.pooled.specification import Pooled
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import room_for_curves
from fastcomp._runtime.memo import kept_on


def _limits(cohort: Cohort) -> Floats:
    return covariate_limits(cohort.recorded_features, cohort.schema.encoder.ignored)


@dataclass(frozen=True)
class FlexibleOutcomes(PooledOutcomes):
    """Only the choice of its terms and limits, and what it says of them, are its own."""

    name = "flexible outcomes"
    label = "flexible"
    records = {"term": Term, "atom": Atom, "variable": Variable, "reading": FeatureSource}

    # These two are there once it has been described.
    sentences: tuple[str, ...] = ()  # what each term does
    capped: tuple[str, ...] = ()  # each column that had wild values, and where it was cut off

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        if isinstance(specification, str):
            return specification == "flexible"
        return isinstance(specification, Pooled) and bool(specification.curves)

    @classmethod
    def check_size(cls, size: Size, n_outcomes: int) -> None:
        check_size(size)
        super().check_size(size, n_outcomes)

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        limits = kept_on(data.designs.whole, "limits", partial(_limits, data.everyone))
        data = data.within(limits)
        require_estimable(data.cohort, data.design.shape[1])
        n_linear = data.design.shape[1]
        n_outcomes = len(data.scales)
        most_terms = room_for_curves(data.cohort.n_arms, n_linear, n_outcomes)
        room = Room(
            kept_on(data.designs.whole, "grid", partial(make_grid, data.everyone)), most_terms
        )
        found = [fit_outcome(data, k, room) for k in range(n_outcomes)]

        terms = tuple(term for _, own in found for term in own)
        fits = []
        for k, (fit, _) in enumerate(found):  # the other outcomes' terms get zeros
            is_own = [True] * n_linear + [term.outcome == k for term in terms]
            coefficients = np.zeros((data.cohort.n_arms, len(is_own)))
            coefficients[:, is_own] = fit.coefficients
            fits.append(replace(fit, coefficients=coefficients))
        return cls(data.designs.full_basis, tuple(fits), data.factors, terms=terms, limits=limits)

    @property
    def is_straight(self) -> bool:
        """Whether the search found no reason to doubt that the effects are straight lines."""
        has_identity_links = set(self._linked.links) == {"identity"}
        return has_identity_links and all(term.is_straight for term in self.terms)

    def described(self, data: OutcomeData) -> Self:
        """Return the model with its relative effects, and with sentences about its curves."""
        inside = data.within(self.limits)
        signs = np.array([direction(fit.response) for fit in self.fits])
        coefficients = self._coefficients * signs[:, None]
        return replace(
            super().described(data),
            sentences=describe(inside.cohort, self._curved_basis, coefficients),
            capped=capped_columns(data.cohort.schema.encoder),
        )
