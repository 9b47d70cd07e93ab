"""Give each outcome its kind of model, and treat them all as one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import locate
from fastcomp._engine.pooled_records import LinkedMeans
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.curves.knots import check_size
from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.custom import CustomOutcomes
from fastcomp._nuisance.outcomes.effect_error import Axes, EffectError, Instruments, join_errors
from fastcomp._nuisance.outcomes.interface import (
    EffectLines,
    NormalDraws,
    OutcomeData,
    OutcomeModel,
    contrasts_of,
)
from fastcomp._nuisance.outcomes.linear import LinearOutcomes
from fastcomp._nuisance.outcomes.pooled.effects import BorrowedEffect
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import listing

# An outcome gets the first of these that accepts its entry of `outcome_model`.
KINDS: tuple[type[OutcomeModel], ...] = (
    LinearOutcomes,
    PooledOutcomes,
    FlexibleOutcomes,
    CustomOutcomes,
)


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


def default_model(cohort: Cohort) -> str:
    """Return the flexible model, or the pooled one if a search for curves would be too large."""
    try:
        check_size(cohort)
    except ValueError:
        return "pooled"
    return "flexible"


def kind_of(specification: Any) -> type[OutcomeModel]:
    """Return the kind of model that this entry of `outcome_model` asks for."""
    return next(kind for kind in KINDS if kind.accepts(specification))


@dataclass(frozen=True)
class OutcomeModels:
    """One fitted part for each kind in use. Its methods are `OutcomeModel`'s, for all outcomes."""

    parts: tuple[OutcomeModel, ...]
    columns: tuple[tuple[int, ...], ...]  # the outcomes that each part models

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> OutcomeModels:
        """Return each kind of model, fitted to the outcomes that ask for it."""
        by_kind: dict[type[OutcomeModel], list[int]] = {}
        for k, specification in enumerate(data.specifications):
            by_kind.setdefault(kind_of(specification), []).append(k)
        parts = [kind.fit(data.select(columns), stream) for kind, columns in by_kind.items()]
        return cls(tuple(parts), tuple(tuple(columns) for columns in by_kind.values()))

    @property
    def holds_code(self) -> bool:
        return any(part.holds_code for part in self.parts)

    @property
    def takes_any_sample(self) -> bool:
        return all(part.takes_any_sample for part in self.parts)

    @property
    def has_linear_error(self) -> bool:
        return all(part.has_linear_error for part in self.parts)

    @property
    def has_error_model(self) -> bool:
        return all(part.has_error_model for part in self.parts)

    @property
    def refits_in_kernel(self) -> bool:
        return all(part.refits_in_kernel for part in self.parts)

    @property
    def labels(self) -> list[str]:
        """What each outcome's model is called, in the outcomes' order."""
        by_part = [part.label for part, columns in self.with_columns() for _ in columns]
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
        """Return those of the one part that may have any, with its outcomes' places among all."""
        for part, columns in self.with_columns():
            terms, limits = part.curves()
            if limits is not None:
                placed = [replace(term, outcome=columns[term.outcome]) for term in terms]
                return Curves(tuple(placed), limits)
        return Curves()

    def links(self) -> LinkedMeans:
        """Return every outcome's link, in the outcomes' order."""
        by_part = [part.links(len(columns)) for part, columns in self.with_columns()]
        names = [name for linked in by_part for name in linked.links]
        return LinkedMeans(
            links=tuple(names[place] for place in self._order),
            origins=self._join([linked.origins for linked in by_part]),
            units=self._join([linked.units for linked in by_part]),
        )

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

    def instruments(self, data: OutcomeData, stream: np.random.Generator) -> Instruments:
        by_part = [part.instruments(own, stream) for part, own in self.with_data(data)]
        return Instruments(
            columns=np.concatenate([each.columns for each in by_part], axis=-1),
            terms=np.concatenate([each.terms for each in by_part], axis=-1),
        )

    def effect_error(self, data: OutcomeData, axes: Axes) -> EffectError:
        errors = [part.effect_error(own, axes) for part, own in self.with_data(data)]
        return join_errors(data.cohort, errors, self._order)

    def normal_draws(self, data: OutcomeData) -> NormalDraws | None:
        if len(self.parts) > 1:
            return None  # separate draws would lose the correlation between the parts
        return self.parts[0].normal_draws(data)

    def described(self, data: OutcomeData) -> OutcomeModels:
        parts = [part.described(own) for part, own in self.with_data(data)]
        return replace(self, parts=tuple(parts))

    def borrowed_effects(self, data: OutcomeData) -> list[BorrowedEffect]:
        """Return the known effects that pooled parts use, beside these patients' own."""
        return [
            effect
            for part, own in self.with_data(data)
            if isinstance(part, PooledOutcomes)
            for effect in part.borrowed_effects(own)
        ]
