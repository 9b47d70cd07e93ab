"""The pooled regression, as an outcome model. `regression` states the model and its priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.pooled_records import LinkedMeans, inverse_link
from fastcomp._nuisance.outcomes.basis import Basis, Designs, surely_wider
from fastcomp._nuisance.outcomes.curves.terms import CurvedBasis, Curves, Terms
from fastcomp._nuisance.outcomes.effect_error import (
    Axes,
    EffectError,
    Instruments,
    influence_of,
    join_errors,
)
from fastcomp._nuisance.outcomes.interface import (
    EffectLines,
    NormalDraws,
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
from fastcomp._runtime.arrays import Floats, row_blocks, symmetric_root
from fastcomp._runtime.limits import MAX_COEFFICIENTS, check_covariance

# Least squares stands in for an identity link only if the smallest arm has more than this many
# patients for each column of the design. It is a rule of thumb, with no derivation.
_PATIENTS_FOR_LEAST_SQUARES = 2
_NUMBERS_IN_A_BLOCK = 200_000  # only saves memory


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
    def check_size(cls, cohort: Cohort) -> None:
        by_patients = len(cohort.X) - cohort.n_arms - 1
        by_memory = MAX_COEFFICIENTS // (cohort.n_arms * cohort.outcomes.shape[1])
        if surely_wider(cohort.X, min(by_patients, by_memory)):
            require_estimable(cohort, 1 + cohort.X.shape[1])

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
        residuals = data.observed - self.means(data.designs)[np.arange(len(arms)), arms]
        return residuals * np.sqrt(inflations)

    def _with_error(self, data: OutcomeData) -> tuple[Self, PooledError]:
        """Return the model as these patients give it under the same links, and its error."""
        data = data.within(self.limits)
        error = pooled_error(data, self._responses, self.terms)
        return replace(self, basis=data.designs.full_basis, fits=error.fits), error

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        """Return its own contrasts, which a link bends.

        Under the identity link least squares may stand in for it, and so needs its terms too.
        """
        model, _ = self._with_error(data)
        links = self._linked.links
        of_identity = [links[term.outcome] == "identity" for term in self.terms]
        columns = model._curved_basis.design(data.designs)[:, model.basis.size :][:, of_identity]
        return Instruments(columns, terms=model.contrasts(data.designs))

    def _unshrunk_outcomes(self, data: OutcomeData, axes: Axes) -> list[int]:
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

    def effect_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        unshrunk = self._unshrunk_outcomes(data, axes)
        shrunk = [k for k in range(len(self.fits)) if k not in unshrunk]
        errors = []
        if unshrunk:
            errors.append(super().effect_error(data.select(unshrunk), axes))
        if shrunk:
            errors.append(self._posterior_error(data, axes).select(shrunk))
        return join_errors(data.cohort, errors, np.argsort(unshrunk + shrunk))

    def _along_axes(self, design: Floats, axes: Axes) -> tuple[Floats, Floats]:
        """Return the effects (K, L), and their derivatives (K, arms, q, L) in the coefficients."""
        n_arms, n_outcomes, q = self._coefficients.shape
        n_axes = len(axes.lines)
        units = self._linked.units
        effects = np.zeros((n_outcomes, n_axes))
        jacobians = np.zeros((n_outcomes, n_arms, q, n_axes))
        for rows in row_blocks(len(design), 1 + _NUMBERS_IN_A_BLOCK // (n_arms * n_axes + q)):
            loadings = axes.loadings(rows).swapaxes(0, 1)
            columns = design[rows].T
            for k, fit in enumerate(self.fits):
                means, derivatives = inverse_link(fit.response.link, fit.coefficients @ columns)
                effects[k] += units[k] * (means[:, None] @ loadings).sum(axis=(0, 1))
                jacobians[k] += units[k] * (columns * derivatives[:, None]) @ loadings
        return effects, jacobians

    def _posterior_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        """Return the shrunken effects along the axes, and their covariance by the delta method."""
        model, error = self._with_error(data)
        design = model._curved_basis.design(data.designs)
        effects, jacobians = model._along_axes(design, axes)
        n_outcomes, n_arms, q, n_axes = jacobians.shape
        flat = jacobians.reshape(n_outcomes, n_arms * q, n_axes)
        by_outcome_pair = flat.swapaxes(1, 2)[:, None] @ error.covariance @ flat
        breads = (error.breads @ flat).reshape(jacobians.shape)
        return EffectError(
            effects=effects,
            covariance=by_outcome_pair.swapaxes(1, 2),
            unbiased=np.zeros(n_outcomes, dtype=bool),
            influence=influence_of(data.cohort, design, error.residuals, breads),
        )

    def normal_draws(self, data: OutcomeData) -> NormalDraws:
        model, error = self._with_error(data)
        n_arms, n_outcomes, q = model._coefficients.shape
        blocks = error.covariance.reshape(n_outcomes, n_outcomes, n_arms, q, n_arms, q)
        # Each side is put in the coefficients' order, (arms, K, q).
        covariance = blocks.transpose(2, 0, 3, 4, 1, 5).reshape(n_arms * n_outcomes * q, -1)
        root = symmetric_root(covariance)
        # Rounding must not move an outcome that the arm fixes.
        exact = np.array([fit.exact for fit in model.fits])
        root.reshape(n_arms, n_outcomes, -1)[:, exact] = 0
        return NormalDraws(model._linked, model._coefficients, root)

    def described(self, data: OutcomeData) -> Self:
        """Return the model with the relative effects that its report shows."""
        _, error = self._with_error(data)
        of_all_arms = tuple(term for term in self.terms if len(term.arms) == data.cohort.n_arms)
        _, shared = replace(self, terms=of_all_arms)._with_error(data)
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
