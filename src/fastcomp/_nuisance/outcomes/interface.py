"""The mathematics that an outcome model must provide. `_checks` and `_report` speak for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fastcomp._data.cohort import Cohort, Schema, assign_folds
from fastcomp._data.size import Size
from fastcomp._engine.hazard_records import RiskSets
from fastcomp._engine.interface import Engine, load_engine
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Basis, Designs, outside_span
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.effect_error import (
    Axes,
    EffectError,
    Instruments,
    join_errors,
    regression_error,
)
from fastcomp._nuisance.outcomes.posterior import NormalPosterior
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.constants import ZERO_CONTRAST
from fastcomp._runtime.limits import covariance_fits
from fastcomp._runtime.memo import memoised

_FOLDS = 5  # of the held-out fits; a usual number, and each fold costs one fit
# These choose which instruments a curved model gets. They are rules of thumb, with no derivation.
# Each is the number of patients that the smallest arm must have for every column of the design.
_PATIENTS_FOR_SQUARES = 20
_PATIENTS_FOR_CURVES = 2
_STRAIGHT = 1e-7  # standardised means that depart from a line by no more than this are a line


@dataclass(frozen=True)
class OutcomeData:
    """Some patients' outcomes, and how the user asked for them to be modelled."""

    cohort: Cohort
    designs: Designs
    scales: Floats  # (K,): what standardises each outcome
    specifications: Sequence[Any]  # (K,): each outcome's entry of `outcome_model`
    backend: str
    threads: int
    fitting: bool = False  # the model has just been fitted to these very patients
    risk_sets: RiskSets | None = None  # with these, each outcome is an event whose hazard is wanted
    part_of: Cohort | None = None  # if these are only the patients who have the outcomes

    @property
    def everyone(self) -> Cohort:
        """The patients whose covariates give the bases, limits and knots."""
        return self.part_of or self.cohort

    @property
    def engine(self) -> Engine:
        return load_engine(self.backend)

    @property
    def design(self) -> Floats:
        """The orthonormal design (n, q) of every covariate."""
        return self.designs[self.designs.full_basis]

    @property
    def factors(self) -> Floats:
        """What multiplies each of the user's outcomes (K,) to give `observed`."""
        return self.cohort.schema.signs / self.scales

    @property
    def observed(self) -> Floats:
        """The outcomes (n, K), standardised, and turned so that higher is better."""
        return self.cohort.outcomes * self.factors

    def select(self, columns: Sequence[int]) -> OutcomeData:
        """Return the same patients with these outcomes alone."""
        if len(columns) == len(self.scales):
            return self
        return self._with_outcomes(tuple(columns))

    @memoised
    def _with_outcomes(self, columns: tuple[int, ...]) -> OutcomeData:
        return replace(
            self,
            cohort=self.cohort.with_outcomes(columns),
            scales=self.scales[list(columns)],
            specifications=[self.specifications[k] for k in columns],
        )

    def within(self, limits: Floats | None) -> OutcomeData:
        """Return the same patients, with their covariates kept between limits (2, columns)."""
        designs = self.designs.within(limits)
        return self if designs is self.designs else self._with_designs(designs)

    @memoised
    def _with_designs(self, designs: Designs) -> OutcomeData:
        cohort = replace(self.cohort, X=designs.X)
        whole = self.part_of and replace(self.part_of, X=designs.whole.X)
        return replace(self, cohort=cohort, designs=designs, part_of=whole)

    def with_responses(
        self, responses: Bools, specifications: Sequence[Any], names: Sequence[str] = ()
    ) -> OutcomeData:
        """Return the same patients, with events (n, m) as their outcomes."""
        names = names or [""] * responses.shape[1]
        cohort = self.cohort.with_values(np.asfortranarray(responses, np.float64), names)
        return replace(
            self, cohort=cohort, scales=np.ones(len(names)), specifications=specifications
        )

    def among(self, rows: Bools, weights: Floats | None) -> OutcomeData:
        """Return the patients who have the outcomes, with any further weights (n,)."""
        cohort = self.cohort.take(rows)
        cohort = cohort.with_values(cohort.outcomes)
        if weights is not None:
            weights = cohort.sample_weights * weights[rows]
            cohort = replace(cohort, weights=weights / weights.mean())
        return replace(self, cohort=cohort, designs=self.designs.part(rows), part_of=self.cohort)

    def take(self, rows: Bools | Ints) -> OutcomeData:
        """Return these patients alone, with designs of their own."""
        cohort = self.cohort.take(rows)
        return replace(self, cohort=cohort, designs=Designs.of(cohort))


class EffectLines(NamedTuple):
    """Contrasts that are linear in a design."""

    basis: Basis
    coefficients: Floats  # (arms - 1, q, K): of each later arm's contrasts with the first


def drop_rounding(contrasts: Floats) -> Floats:
    """Set to zero, in place, the contrasts that are only rounding error, and return them all."""
    contrasts[np.abs(contrasts) <= ZERO_CONTRAST] = 0
    return contrasts


def contrasts_of(means: Floats) -> Floats:
    """Return each later arm's means less the first's (n, arms - 1, K), from means (n, arms, K)."""
    return drop_rounding(means[:, 1:] - means[:, :1])


class OutcomeModel(ABC):
    """The fitted means of K outcomes, on the scale of `OutcomeData.observed`.

    It is a frozen dataclass, whose fields are saved with the rule. It holds no patient rows.
    """

    name: ClassVar[str]  # of its saved record
    label: ClassVar[str] = "your own"  # in a summary
    records: ClassVar[dict[str, type]] = {}  # the further records that its fields hold
    holds_code: ClassVar[bool] = False  # and so can be pickled, but not saved
    # Whether a refit may have fractional weights, and outcomes that no patient could have.
    takes_any_sample: ClassVar[bool] = True
    # Whether `covariance.linear_error` gives its sampling error, as the paper's theory needs.
    has_linear_error: ClassVar[bool] = False
    # Whether `effect_error` describes this very model, and not a regression that stands in for it.
    has_error_model: ClassVar[bool] = False
    refits_in_kernel: ClassVar[bool] = False  # the compiled bootstraps can refit it themselves

    @classmethod
    def accepts(cls, specification: Any) -> bool:
        """Return whether this entry of `outcome_model` asks for this kind."""
        return False

    @classmethod
    def check_size(cls, size: Size, n_outcomes: int) -> None:
        """Refuse a cohort that it could not finish, before any work is done on that."""
        return None

    @classmethod
    def least_patients(cls, terms: int) -> int:
        """Return how many patients each arm needs, for a design with so many columns."""
        return 2

    @classmethod
    @abstractmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> Self:
        """Return the model, fitted to these patients. It neither warns nor prints."""

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> Self:
        """Return the same model, fitted to a bootstrap's draw."""
        return self.fit(data, stream)

    @abstractmethod
    def means(self, designs: Designs) -> Floats:
        """Return each patient's means (n, arms, K) under every arm."""

    def curves(self) -> Curves:
        """Return what it is linear in on its links' scale, if that is not just the covariates."""
        return Curves()

    def links(self, n_outcomes: int) -> LinkedMeans:
        """Return the links on whose scale its means are linear in the covariates, or nearest so."""
        return LinkedMeans.straight(n_outcomes)

    def contrasts(self, designs: Designs) -> Floats:
        """Return each later arm's means less the first's, as (n, arms - 1, K)."""
        return contrasts_of(self.means(designs))

    def lines(self) -> EffectLines | None:
        """Return the contrasts' coefficients, if they are linear in the covariates."""
        return None

    @abstractmethod
    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        """Return residuals (n, K) as large as the true noise, for a bootstrap to simulate from."""

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        """Return functions of the covariates that its effects follow, where lines cannot."""
        n = len(data.cohort.X)
        columns = np.zeros((n, 0)) if self.lines() else _curved_columns(self, data, stream)
        return Instruments(columns, terms=np.zeros((n, data.cohort.n_arms - 1, 0)))

    def completed(self, training: OutcomeData, held: OutcomeData) -> Floats:
        """Return an outcome (n, K) for every held-out patient, in the user's units and direction.

        Where some are censored or missing, these are doubly robust: their mean, given the arm and
        the covariates, is that of the full outcomes. The model of who is seen is fitted to
        `training`, as this model was.
        """
        return held.cohort.outcomes

    def extrapolated(self, training: OutcomeData, held: OutcomeData) -> Floats:
        """Return the share (n, K) of each outcome that had next to no chance of being seen."""
        return np.zeros_like(held.cohort.outcomes)

    def misfit(self, data: OutcomeData) -> Floats:
        """Return residuals (n, K) to correct the fitted means by, or zeros if they need none."""
        return np.zeros_like(data.cohort.outcomes)

    def unshrunk_outcomes(self, data: OutcomeData, axes: Axes) -> list[int]:
        """Return the outcomes whose effects along the axes are taken from least squares."""
        return list(range(len(data.scales)))

    def effect_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        """Return its effects along these axes, with their error.

        That is from least squares on its instruments, or else from its posterior.
        """
        unshrunk = self.unshrunk_outcomes(data, axes)
        shrunk = [k for k in range(len(data.scales)) if k not in unshrunk]
        errors = []
        if unshrunk:
            cohort = data.cohort.with_values(self.completed(data, data)).with_outcomes(unshrunk)
            errors.append(regression_error(cohort, data.scales[unshrunk], axes))
        if shrunk and (posterior := self.posterior(data)):
            errors.append(posterior.along(axes).select(shrunk))
        return join_errors(data.cohort, errors, np.argsort(unshrunk + shrunk))

    def posterior(self, data: OutcomeData) -> NormalPosterior | None:
        """Return the approximate posterior of its coefficients, if it has one.

        They are on the basis that its `curves` give these patients. A bootstrap of the choices
        draws from that posterior, and need not refit the model.
        """
        return None

    @property
    def regression(self) -> OutcomeModel:
        """The model that its means follow from, which is itself unless some are not seen."""
        return self

    def regression_data(self, data: OutcomeData) -> OutcomeData:
        """Return these patients as that regression takes them."""
        return data

    def regression_schema(self, schema: Schema) -> Schema:
        """Return the names of what that regression models, from those of its outcomes."""
        return schema

    def described(self, data: OutcomeData) -> Self:
        """Return the model after the work that only the final fit deserves."""
        return self


def held_out_fits(
    model: OutcomeModel, data: OutcomeData, stream: np.random.Generator
) -> Iterator[tuple[Bools, OutcomeModel]]:
    """Yield each fold's rows, and the model as fitted without them."""
    folds = assign_folds(data.cohort, _FOLDS, stream)
    for fold in range(_FOLDS):
        held_out = folds == fold
        yield held_out, model.refit(data.take(~held_out), stream)


def _curves(model: OutcomeModel, data: OutcomeData) -> Floats:
    """Return what a linear regression on the covariates leaves of the means, as (n, arms * K)."""
    cohort = data.cohort
    design = data.design
    means = model.means(Designs(cohort.X)).reshape(len(design), -1)
    curves = outside_span(cohort, design, means)
    curves[:, cohort.std(curves) <= _STRAIGHT] = 0
    return curves


def _curved_columns(model: OutcomeModel, data: OutcomeData, stream: np.random.Generator) -> Floats:
    """Return the covariates' squares and the model's curves (n, c), as far as there is room.

    The curves are held out, or they would follow the very noise that they are to measure.
    """
    cohort = data.cohort
    n, q = data.design.shape
    n_outcomes = len(cohort.schema.outcomes)
    n_curves = cohort.n_arms * n_outcomes
    columns = np.zeros((n, 0))
    if not covariance_fits(cohort.n_arms, 2 * q + n_curves, n_outcomes):
        return columns

    smallest_arm = np.bincount(cohort.arms).min()
    if smallest_arm > _PATIENTS_FOR_SQUARES * q:
        columns = (cohort.X - cohort.mean(cohort.X)) ** 2
    curves = _curves(model, data)
    if curves.any() and smallest_arm > _PATIENTS_FOR_CURVES * (q + n_curves):
        with suppress(ValueError):  # a fold can be too small for the model, or lack a level
            for held_out, fit in held_out_fits(model, data, stream):
                curves[held_out] = _curves(fit, data)[held_out]
            columns = np.hstack([columns, curves])
    return columns
