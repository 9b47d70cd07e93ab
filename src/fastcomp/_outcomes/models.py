"""Give each outcome its kind of model, and treat them all as one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.encoding import locate
from fastcomp._outcomes.basis import Designs
from fastcomp._outcomes.custom import CustomOutcomes
from fastcomp._outcomes.interface import EffectLines, OutcomeData, OutcomeModel, contrasts_of
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing

# An outcome gets the first of these that accepts its entry of `outcome_model`.
KINDS: tuple[type[OutcomeModel], ...] = (LinearOutcomes, CustomOutcomes)


def choices_by_outcome(outcome_model: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(outcome_model, Mapping):
        chosen = {locate([key], names, "outcome_model")[0]: m for key, m in outcome_model.items()}
        choices = [chosen[k] for k in sorted(chosen)]
    elif isinstance(outcome_model, list | tuple):
        choices = list(outcome_model)
    else:
        choices = [outcome_model] * len(names)
    if len(choices) != len(names):
        raise ValueError(f"outcome_model needs one model for each of {listing(names)}.")
    return choices


def kind_of(choice: Any) -> type[OutcomeModel]:
    return next(kind for kind in KINDS if kind.accepts(choice))


@dataclass(frozen=True)
class OutcomeModels:
    """Its methods are those of `OutcomeModel`, over all the outcomes."""

    parts: tuple[OutcomeModel, ...]
    columns: tuple[tuple[int, ...], ...]  # the outcomes that each part models

    @classmethod
    def fit(cls, data: OutcomeData, stream: np.random.Generator) -> OutcomeModels:
        columns: dict[type[OutcomeModel], tuple[int, ...]] = {}
        for k, kind in enumerate(map(kind_of, data.choices)):
            columns[kind] = (*columns.get(kind, ()), k)
        parts = tuple(kind.fit(data.select(own), stream) for kind, own in columns.items())
        return cls(parts, tuple(columns.values()))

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
    def refits_in_kernel(self) -> bool:
        return all(part.refits_in_kernel for part in self.parts)

    def _each(self, data: OutcomeData) -> Iterator[tuple[OutcomeModel, OutcomeData]]:
        return zip(self.parts, map(data.select, self.columns), strict=True)

    def _join(self, arrays: list[Floats]) -> Floats:
        """Along the last axis, in the outcomes' order."""
        if len(arrays) == 1:
            return arrays[0]
        order = np.argsort(np.concatenate(self.columns))
        return np.concatenate(arrays, axis=-1).take(order, axis=-1)

    def refit(self, data: OutcomeData, stream: np.random.Generator) -> OutcomeModels:
        return replace(self, parts=tuple(part.refit(own, stream) for part, own in self._each(data)))

    def means(self, designs: Designs) -> Floats:
        return self._join([part.means(designs) for part in self.parts])

    def contrasts(self, designs: Designs) -> Floats:
        if len(self.parts) == 1:
            return self.parts[0].contrasts(designs)
        return contrasts_of(self.means(designs))

    def lines(self) -> EffectLines | None:
        found = [lines for part in self.parts if (lines := part.lines())]
        if len(found) < len(self.parts):
            return None
        return EffectLines(found[0].basis, self._join([lines.coefficients for lines in found]))

    def residuals(self, data: OutcomeData, stream: np.random.Generator) -> Floats:
        return self._join([part.residuals(own, stream) for part, own in self._each(data)])

    def findings(self, data: OutcomeData) -> list[Finding]:
        return [finding for part, own in self._each(data) for finding in part.findings(own)]

    def unestimated(self, data: OutcomeData) -> list[str]:
        return [term for part, own in self._each(data) for term in part.unestimated(own)]
