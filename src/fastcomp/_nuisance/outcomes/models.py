"""Give each outcome its kind of model, and treat them all as one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import locate
from fastcomp._data.size import Size
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.knots import check_size
from fastcomp._nuisance.outcomes.curves.terms import Curves, Term
from fastcomp._nuisance.outcomes.effect_error import Axes, EffectError, Instruments, join_errors
from fastcomp._nuisance.outcomes.hazards.model import HazardOutcomes
from fastcomp._nuisance.outcomes.interface import (
    EffectLines,
    OutcomeData,
    OutcomeModel,
    contrasts_of,
)
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.missing import RecordedOutcomes
from fastcomp._nuisance.outcomes.pooled.effects import BorrowedEffect
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._nuisance.outcomes.posterior import NormalDraws, NormalPosterior
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import listing


def specifications_by_outcome(outcome_model: Any, names: Sequence[str]) -> list[Any]:
    """Return each outcome's specification, from one for all, a list, or a dictionary."""
    if isinstance(outcome_model, Mapping):
        by_position = {}
        for key, specification in outcome_model.items():
            position = locate([key], names, "outcome_model")[0]
            by_position[position] = specification
        specifications = [by_position[k] for k in sorted(by_position)]
    elif isinstance(outcome_model, list | tuple):
        specifications = list(outcome_model)
    else:
        specifications = [outcome_model] * len(names)
    if len(specifications) != len(names):
        raise ValueError(f"outcome_model needs one model for each of {listing(names)}.")
    return specifications


def asks_for_curves(outcome_model: Any, default: str) -> bool:
    """Return whether some outcome's model is the flexible one. None stands for the default."""
    if isinstance(outcome_model, Mapping):
        outcome_model = list(outcome_model.values())
    given = outcome_model if isinstance(outcome_model, list | tuple) else [outcome_model]
    return any(FlexibleOutcomes.accepts(default if each is None else each) for each in given)


def default_model(size: Size) -> str:
    """Return the flexible model, or the pooled one if a search for curves would be too large."""
    try:
        check_size(size)
    except ValueError:
        return "pooled"
    return "flexible"


def _share_a_model(data: OutcomeData, k: int, other: int) -> bool:
    """Return whether two outcomes have the same times, or the same kind of model and gaps."""
    cohort = data.cohort
    own, others = cohort.follow_up(k), cohort.follow_up(other)
    if own or others:
        return bool(own and others and own.competes_with(others))
    same_kind = kind_of(data.specifications[k]) is kind_of(data.specifications[other])
    return same_kind and np.array_equal(cohort.has_outcome(k), cohort.has_outcome(other))


def _fit_part(data: OutcomeData, stream: np.random.Generator) -> OutcomeModel:
    if data.cohort.follow_up(0):
        return HazardOutcomes.fit(data, stream)
    if not data.cohort.is_complete(0):
        return RecordedOutcomes.fit(data, stream)
    return kind_of(data.specifications[0]).fit(data, stream)


@dataclass(frozen=True)
class OutcomeModels:
    """One fitted part for each set of outcomes that share a model.

    Its methods are `OutcomeModel`'s, for all the outcomes.
    """

    parts: tuple[OutcomeModel, ...]
    columns: tuple[tuple[int, ...], ...]  # the outcomes that each part models

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> OutcomeModels:
        """Return each kind of model, fitted to the outcomes that ask for it."""
        groups: list[list[int]] = []
        for k in range(len(data.scales)):
            alike = (own for own in groups if all(_share_a_model(data, k, j) for j in own))
            if not (group := next(alike, [])):
                groups.append(group)
            group.append(k)
        parts = [_fit_part(data.select(columns), stream) for columns in groups]
        return cls(tuple(parts), tuple(map(tuple, groups)))

    def for_cohort(self, cohort: Cohort) -> OutcomeModels:
        """Return the same models, ready for outcomes that only these patients lack."""
        parts = [
            part
            if part.regression is not part or all(map(cohort.is_complete, columns))
            else RecordedOutcomes(part)
            for part, columns in self.with_columns()
        ]
        return replace(self, parts=tuple(parts))

    @property
    def holds_code(self) -> bool:
        return any(part.regression.holds_code for part in self.parts)

    @property
    def takes_any_sample(self) -> bool:
        return all(part.regression.takes_any_sample for part in self.parts)

    @property
    def has_linear_error(self) -> bool:
        return all(part.has_linear_error for part in self.parts)

    @property
    def has_error_model(self) -> bool:
        return all(part.regression.has_error_model for part in self.parts)

    @property
    def refits_in_kernel(self) -> bool:
        return all(part.refits_in_kernel for part in self.parts)

    @property
    def labels(self) -> list[str]:
        """What each outcome's model is called, in the outcomes' order."""
        by_part = [part.regression.label for part, columns in self.with_columns() for _ in columns]
        return [by_part[place] for place in self._order]

    @property
    def _order(self) -> Ints:
        """Each outcome's place among the parts' outcomes."""
        return np.argsort(np.concatenate(self.columns))

    def with_columns(self) -> Iterator[tuple[OutcomeModel, tuple[int, ...]]]:
        """Yield each part, with the positions of its outcomes."""
        return zip(self.parts, self.columns, strict=True)

    def with_data(self, data: OutcomeData) -> Iterator[tuple[OutcomeModel, OutcomeData]]:
        """Yield each part, with the data of its own outcomes."""
        for part, columns in self.with_columns():
            yield part, data.select(columns)

    def regressions(self, data: OutcomeData) -> Iterator[tuple[OutcomeModel, OutcomeData]]:
        """Yield each part's regression, with the data as that takes them."""
        for part, own in self.with_data(data):
            yield part.regression, part.regression_data(own)

    def _join(self, arrays: list[Floats]) -> Floats:
        """Return the parts' arrays joined along the last axis, in the outcomes' order."""
        if len(arrays) == 1:
            return arrays[0]
        return np.concatenate(arrays, axis=-1).take(self._order, axis=-1)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> OutcomeModels:
        parts = [part.refit(own, stream) for part, own in self.with_data(data)]
        return replace(self, parts=tuple(parts))

    def means(self, designs: Designs) -> Floats:
        return self._join([part.means(designs) for part in self.parts])

    def curves(self) -> Curves:
        """Return every part's terms, with their outcomes' places among all. They share limits."""
        terms: list[Term] = []
        limits = None
        for part, columns in self.with_columns():
            own = part.curves()
            terms += [replace(term, outcome=columns[term.outcome]) for term in own.terms]
            limits = limits if own.limits is None else own.limits
        return Curves(tuple(terms), limits)

    def links(self) -> LinkedMeans:
        """Return every outcome's link, in the outcomes' order."""
        by_part = [part.links(len(columns)) for part, columns in self.with_columns()]
        return LinkedMeans.joined(by_part, self._order)

    def contrasts(self, designs: Designs) -> Floats:
        if len(self.parts) == 1:
            return self.parts[0].contrasts(designs)
        return contrasts_of(self.means(designs))

    def lines(self) -> EffectLines | None:
        by_part = []
        for part in self.parts:
            lines = part.lines()
            if lines is None:
                return None
            by_part.append(lines)
        basis = by_part[0].basis  # every part has the same
        return EffectLines(basis, self._join([lines.coefficients for lines in by_part]))

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        return self._join([part.residuals(own, stream) for part, own in self.with_data(data)])

    def misfit(self, data: OutcomeData) -> Floats:
        return self._join([part.misfit(own) for part, own in self.with_data(data)])

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        by_part = [part.instruments(own, stream) for part, own in self.with_data(data)]
        return Instruments(
            columns=np.concatenate([each.columns for each in by_part], axis=-1),
            terms=np.concatenate([each.terms for each in by_part], axis=-1),
        )

    def effect_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        errors = [part.effect_error(own, axes) for part, own in self.with_data(data)]
        return join_errors(data.cohort, errors, self._order)

    def completed(self, training: OutcomeData, held: OutcomeData) -> Floats:
        parts = self.for_cohort(held.cohort).with_columns()
        return self._join([x.completed(training.select(k), held.select(k)) for x, k in parts])

    def extrapolated(self, training: OutcomeData, held: OutcomeData) -> Floats:
        parts = self.for_cohort(held.cohort).with_columns()
        return self._join([x.extrapolated(training.select(k), held.select(k)) for x, k in parts])

    def normal_draws(self, data: OutcomeData) -> NormalDraws | None:
        """Return draws from the parts' joint posterior, if each of them has one."""
        if not all(isinstance(part.regression, PooledOutcomes) for part in self.parts):
            return None
        posteriors = [x for part, own in self.with_data(data) if (x := part.posterior(own))]
        design = self.curves().basis(data.designs).design(data.designs)
        return NormalPosterior.joined(data.cohort, posteriors, design, self._order).draws()

    def described(self, data: OutcomeData) -> OutcomeModels:
        parts = [part.described(own) for part, own in self.with_data(data)]
        return replace(self, parts=tuple(parts))

    def borrowed_effects(self, data: OutcomeData) -> list[BorrowedEffect]:
        """Return the known effects that pooled parts use, beside these patients' own."""
        return [
            effect
            for part, own in self.regressions(data)
            if isinstance(part, PooledOutcomes)
            for effect in part.borrowed_effects(own)
        ]
