"""The pooled regression, as an outcome model. `regression` states the model and its priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._engine.pooled_records import LinkedMeans, inverse_link
from fastcomp._outcomes.basis import Basis, Designs
from fastcomp._outcomes.curves.knots import make_grid
from fastcomp._outcomes.curves.terms import Atom, CurvedBasis, Reading, Term, Terms, Variable
from fastcomp._outcomes.curves.words import curves_report, describe
from fastcomp._outcomes.effect_error import (
    Axes,
    EffectError,
    Instruments,
    influence_of,
    join_errors,
)
from fastcomp._outcomes.interface import (
    BorrowedEffect,
    EffectLines,
    NormalDraws,
    OutcomeData,
    OutcomeModel,
    Report,
    Rival,
)
from fastcomp._outcomes.pooled.effects import (
    RelativeEffect,
    compare_known,
    direction,
    effects_report,
    outcome_text,
    relative_effects,
)
from fastcomp._outcomes.pooled.error import PooledError, pooled_error
from fastcomp._outcomes.pooled.findings import pooled_findings
from fastcomp._outcomes.pooled.known import without_known
from fastcomp._outcomes.pooled.link_choice import Room, fit_outcome
from fastcomp._outcomes.pooled.regression import PooledFit, fixed_by_arm, regress
from fastcomp._outcomes.pooled.response import Response
from fastcomp._outcomes.pooled.specification import NAMES, Pooled, as_pooled, spelled
from fastcomp._runtime.arrays import Floats, row_blocks, symmetric_root
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.limits import check_covariance, room_for_curves

# Least squares stands in for an identity link only if the smallest arm has more than this many
# patients for each column of the design. It is a rule of thumb, with no derivation.
_PATIENTS_FOR_LEAST_SQUARES = 2
_NUMBERS_IN_A_BLOCK = 200_000  # only saves memory


def _on_all_terms(fit: PooledFit, k: int, terms: Terms, n_linear: int) -> PooledFit:
    """Return outcome k's fit, with coefficients of zero for the other outcomes' terms."""
    own = [True] * n_linear + [term.outcome == k for term in terms]
    coefficients = np.zeros((len(fit.coefficients), len(own)))
    coefficients[:, own] = fit.coefficients
    return replace(fit, coefficients=coefficients)


@dataclass(frozen=True)
class PooledOutcomes(OutcomeModel):
    """One pooled regression for each outcome. They share a design, which has all their terms."""

    name = "pooled outcomes"
    has_error_model = True
    records = {
        "pooled": Pooled,
        "pooled fit": PooledFit,
        "response": Response,
        "relative effect": RelativeEffect,
        "term": Term,
        "atom": Atom,
        "variable": Variable,
        "reading": Reading,
    }

    basis: Basis
    fits: tuple[PooledFit, ...]
    factors: Floats  # standardise the user's outcomes
    effects: tuple[tuple[RelativeEffect, ...], ...] = ()  # by outcome and later arm, once described
    terms: Terms = ()
    limits: Floats | None = None  # (2, columns): the covariates' range, if curves were sought
    sentences: tuple[str, ...] = ()  # what each term does, once described

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        if isinstance(specification, str):
            return specification in NAMES
        return isinstance(specification, Pooled)

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        n, q = data.design.shape
        n_arms = data.cohort.n_arms
        n_outcomes = len(data.scales)
        if n <= q + n_arms:
            raise ValueError(
                f"Too few rows: {n} patients, for {data.cohort.X.shape[1]} covariate terms and "
                f"{n_arms} arms. Use fewer covariates or more patients."
            )
        check_covariance(n_arms, q, n_outcomes)
        searched = [as_pooled(each).curves for each in data.specifications]
        room = None
        if any(searched):
            most_terms = room_for_curves(n_arms, q, n_outcomes, sum(searched))
            room = Room(make_grid(data.cohort), most_terms)
        found = [fit_outcome(data, k, room if searched[k] else None) for k in range(n_outcomes)]
        terms = tuple(term for _, own in found for term in own)
        fits = tuple(_on_all_terms(fit, k, terms, q) for k, (fit, _) in enumerate(found))
        limits = data.designs.limits if room else None
        return cls(data.designs.full_basis, fits, data.factors, terms=terms, limits=limits)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        """Return the model refitted with the same links and terms, and known effects redrawn."""
        terms = self.terms
        fits = [
            fixed_by_arm(data, k, terms) or regress(data, k, response, terms, stream).to_fit()
            for k, response in enumerate(self._responses)
        ]
        return self._refitted(data, fits)

    def _refitted(self, data: OutcomeData, fits: Sequence[PooledFit]) -> Self:
        """Return the model with these fits, which are to these patients."""
        pairs = zip(fits, self.fits, strict=True)
        return replace(
            self,
            basis=data.designs.full_basis,
            fits=tuple(replace(new, searched=old.searched) for new, old in pairs),
            limits=None if self.limits is None else data.designs.limits,
        )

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

    def _design(self, designs: Designs) -> Floats:
        return CurvedBasis(self.basis, self.terms).design(designs)

    def means(self, designs: Designs) -> Floats:
        """Return the means. An outcome with curves stays level beyond the fitted covariates."""
        bounded = designs if self.limits is None else designs.within(self.limits)
        means = self._linked(self._design(bounded), self._coefficients)
        straight = [not (fit.searched or fit.exact) for fit in self.fits]
        if bounded is not designs and any(straight):
            unbounded = self._linked(self._design(designs), self._coefficients)
            means[..., straight] = unbounded[..., straight]
        return means

    def curves(self) -> Terms:
        return self.terms

    def links(self, n_outcomes: int) -> LinkedMeans:
        return self._linked

    def lines(self) -> EffectLines | None:
        if any(fit.searched or fit.response.link != "identity" for fit in self.fits):
            return None
        coefficients = self._coefficients.swapaxes(1, 2) * self._linked.units
        return EffectLines(self.basis, coefficients[1:] - coefficients[0])

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return the residuals times sqrt(n / (n - dof)), for each outcome's effective dof."""
        arms = data.cohort.arms
        inflations = [
            1 if fit.exact else regress(data, k, fit.response, self.terms).inflation
            for k, fit in enumerate(self.fits)
        ]
        residuals = data.observed - self.means(data.designs)[np.arange(len(arms)), arms]
        return residuals * np.sqrt(inflations)

    def _with_error(self, data: OutcomeData) -> tuple[Self, PooledError]:
        """Return the model as these patients give it under the same links, and its error."""
        error = pooled_error(data, self._responses, self.terms)
        return self._refitted(data, error.fits), error

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        """Return its own contrasts, which a link bends.

        Under the identity link least squares may stand in for it, and so needs its terms too.
        """
        model, _ = self._with_error(data)
        links = self._linked.links
        of_identity = [links[term.outcome] == "identity" for term in self.terms]
        columns = model._design(data.designs)[:, model.basis.size :][:, of_identity]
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
        design = model._design(data.designs)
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
        """Return the model with the relative effects and the sentences that its reports show."""
        _, error = self._with_error(data)
        effects = tuple(relative_effects(data, error, k) for k in range(len(self.fits)))
        signs = np.array([direction(fit.response) for fit in self.fits])
        basis = CurvedBasis(self.basis, self.terms)
        sentences = describe(data.cohort, basis, self._coefficients * signs[:, None])
        return replace(self, effects=effects, sentences=sentences)

    def reports(self, schema: Schema) -> list[Report]:
        reports = [effects_report(schema, self.fits, self.effects, self.terms)]
        searched = {
            k: outcome_text(name, fit.response)
            for k, (name, fit) in enumerate(zip(schema.outcomes, self.fits, strict=True))
            if fit.searched
        }
        if searched:
            reports.append(curves_report(searched, self.terms, self.sentences))
        return reports

    def borrowed_effects(self, data: OutcomeData) -> list[BorrowedEffect]:
        if not any(as_pooled(specification).known for specification in data.specifications):
            return []
        own = pooled_error(without_known(data), self._responses, self.terms)
        return [each for k in range(len(self.fits)) for each in compare_known(data, own, k)]

    def rivals(self, data: OutcomeData) -> list[Rival]:
        """Return the log link for each outcome on which it tied with the identity."""
        rivals = []
        for k, name in enumerate(data.cohort.schema.outcomes):
            if not self.fits[k].tied:
                continue
            specifications = list(data.specifications)
            curves = self.fits[k].searched
            specifications[k] = Pooled("log", curves=curves)
            description = (
                f"The log link predicts {name!r} about as well as the identity link that was used"
            )
            remedy = (
                f"Choose on clinical grounds: give it {spelled('log', curves)} if the arms "
                f"multiply it, or {spelled('identity', curves)} if they add to it."
            )
            rivals.append(Rival(specifications, description, remedy))
        return rivals

    def findings(self, data: OutcomeData) -> list[Finding]:
        return list(pooled_findings(data, self.fits, self.means(data.designs)))
