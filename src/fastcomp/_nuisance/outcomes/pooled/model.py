"""The pooled regression, as an outcome model. `regression` states the model and its priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.size import Size
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Basis, Designs
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis, Curves, Terms
from fastcomp._nuisance.outcomes.effect_error import (
    Axes,
    Instruments,
)
from fastcomp._nuisance.outcomes.interface import (
    EffectLines,
    OutcomeData,
    OutcomeModel,
)
from fastcomp._nuisance.outcomes.pooled.effects import (
    BorrowedEffect,
    RelativeEffect,
    compare_known,
    relative_effects,
)
from fastcomp._nuisance.outcomes.pooled.error import PooledError, pooled_error
from fastcomp._nuisance.outcomes.pooled.known import without_known
from fastcomp._nuisance.outcomes.pooled.link_choice import fit_outcome
from fastcomp._nuisance.outcomes.pooled.regression import PooledFit, fixed_by_arm, regress
from fastcomp._nuisance.outcomes.pooled.response import Response
from fastcomp._nuisance.outcomes.pooled.specification import Pooled, as_pooled
from fastcomp._nuisance.outcomes.posterior import NormalPosterior
from fastcomp._runtime.arrays import Floats, at_arms
from fastcomp._runtime.limits import check_covariance

# Least squares stands in for an identity link only if the smallest arm has more than this many
# patients for each column of the design. It is a rule of thumb, with no derivation.
_PATIENTS_FOR_LEAST_SQUARES = 2


def require_estimable(cohort: Cohort, n_terms: int) -> None:
    """Refuse too few patients for a design this wide, and a covariance that is too large."""
    n = len(cohort.X)
    if n <= n_terms + cohort.n_arms:
        raise ValueError(
            f"Too few rows: {n} patients, for {cohort.X.shape[1]} covariate terms and "
            f"{cohort.n_arms} arms. Use fewer covariates or more patients."
        )
    check_covariance(cohort.n_arms, n_terms, cohort.outcomes.shape[1])


@dataclass(frozen=True)
class PooledOutcomes(OutcomeModel):
    """One pooled regression for each outcome. Only `flexible` gives it terms and limits."""

    name = "pooled outcomes"
    label = "pooled"
    has_error_model = True
    records = {
        "pooled": Pooled,
        "pooled fit": PooledFit,
        "response": Response,
        "relative effect": RelativeEffect,
    }

    basis: Basis
    fits: tuple[PooledFit, ...]
    factors: Floats  # standardise the user's outcomes
    effects: tuple[tuple[RelativeEffect, ...], ...] = ()  # by outcome and later arm, once described
    terms: Terms = ()  # of all the outcomes, which share one design
    limits: Floats | None = None  # (2, columns): the covariates are kept between these

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        if isinstance(specification, str):
            return specification == "pooled"
        return isinstance(specification, Pooled) and not specification.curves

    @classmethod
    def check_size(cls, size: Size, n_outcomes: int) -> None:
        check_covariance(size.arms, min(size.terms, size.patients), n_outcomes)

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        require_estimable(data.cohort, data.design.shape[1])
        fits = tuple(fit_outcome(data, k)[0] for k in range(len(data.scales)))
        return cls(data.designs.full_basis, fits, data.factors)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        """Return the model refitted with the same links and terms, and known effects redrawn."""
        data = data.within(self.limits)
        terms = self.terms
        fits = tuple(
            fixed_by_arm(data, k, terms) or regress(data, k, response, terms, stream).to_fit()
            for k, response in enumerate(self._responses)
        )
        return replace(self, basis=data.designs.full_basis, fits=fits)

    @property
    def _responses(self) -> tuple[Response, ...]:
        return tuple(fit.response for fit in self.fits)

    @property
    def _linked(self) -> LinkedMeans:
        """The links, with what takes each response to its standardised outcome."""
        responses = self._responses
        return LinkedMeans(
            links=tuple(response.link for response in responses),
            origins=np.array([response.origin for response in responses]) * self.factors,
            units=np.array([response.unit for response in responses]) * self.factors,
        )

    @property
    def _coefficients(self) -> Floats:
        """Each arm's coefficients (arms, K, q), on the links' scales."""
        return np.stack([fit.coefficients for fit in self.fits], axis=1)

    @property
    def _curved_basis(self) -> CurvedBasis:
        return CurvedBasis(self.basis, self.terms, self.limits)

    def means(self, designs: Designs) -> Floats:
        return self._linked(self._curved_basis.design(designs), self._coefficients)

    def curves(self) -> Curves:
        return Curves(self.terms, self.limits)

    def links(self, n_outcomes: int) -> LinkedMeans:
        return self._linked

    def lines(self) -> EffectLines | None:
        if self.limits is not None or set(self._linked.links) != {"identity"}:
            return None
        coefficients = self._coefficients.swapaxes(1, 2) * self._linked.units
        return EffectLines(self.basis, coefficients[1:] - coefficients[0])

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return the residuals times sqrt(n / (n - dof)), for each outcome's effective dof."""
        data = data.within(self.limits)
        arms = data.cohort.arms
        inflations = [
            1 if fit.exact else regress(data, k, fit.response, self.terms).inflation
            for k, fit in enumerate(self.fits)
        ]
        residuals = data.observed - at_arms(self.means(data.designs), arms)
        return residuals * np.sqrt(inflations)

    def with_error(self, data: OutcomeData) -> tuple[Self, PooledError]:
        """Return the model as these patients give it under the same links, and its error."""
        data = data.within(self.limits)
        error = pooled_error(data, self._responses, self.terms)
        return replace(self, basis=data.designs.full_basis, fits=error.fits), error

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        """Return its own contrasts, which a link bends.

        Under the identity link least squares may stand in for it, and so needs its terms too.
        """
        model, _ = self.with_error(data)
        links = self._linked.links
        of_identity = [links[term.outcome] == "identity" for term in self.terms]
        designs = data.designs.whole
        columns = model._curved_basis.design(designs)[:, model.basis.size :][:, of_identity]
        return Instruments(columns, terms=model.contrasts(designs))

    def unshrunk_outcomes(self, data: OutcomeData, axes: Axes) -> list[int]:
        """Return the outcomes whose effects along the axes are better taken from least squares.

        Under the identity link an effect varies only by its shrunken slopes, and shrinking two
        outcomes by different factors would bend their weights.
        """
        smallest_arm = np.bincount(data.cohort.arms).min()
        if smallest_arm <= _PATIENTS_FOR_LEAST_SQUARES * axes.design.shape[1]:
            return []
        return [
            k
            for k, response in enumerate(self._responses)
            if response.link == "identity" and not as_pooled(data.specifications[k]).known
        ]

    def posterior(self, data: OutcomeData) -> NormalPosterior:
        model, error = self.with_error(data)
        return NormalPosterior(model._linked, error.design, model._coefficients, error.errors)

    def described(self, data: OutcomeData) -> Self:
        """Return the model with the relative effects that its report shows.

        Arms with baseline hazards of their own have no one ratio, so there they share a baseline.
        """
        fits = (replace(x, response=replace(x.response, stratified=False)) for x in self.fits)
        model = replace(self, fits=tuple(fits))
        _, error = model.with_error(data)
        of_all_arms = tuple(term for term in self.terms if len(term.arms) == data.cohort.n_arms)
        _, shared = replace(model, terms=of_all_arms).with_error(data)
        searched = None if self.limits is None else self.terms
        effects = (
            relative_effects(data, error, shared, searched, k) for k in range(len(self.fits))
        )
        return replace(self, effects=tuple(effects))

    def borrowed_effects(self, data: OutcomeData) -> list[BorrowedEffect]:
        """Return the effects that it took from elsewhere, beside these patients' own."""
        if not any(as_pooled(specification).known for specification in data.specifications):
            return []
        own = pooled_error(without_known(data.within(self.limits)), self._responses, self.terms)
        return [each for k in range(len(self.fits)) for each in compare_known(data, own, k)]
