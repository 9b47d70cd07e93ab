"""Whether outcome models could have missed a curve, which can pass for weights that vary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.models import OutcomeModels
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.specification import as_pooled


def may_miss_curves(data: OutcomeData) -> bool:
    """Return whether some outcome's model takes its shape on trust, with no search for curves."""
    return not all(map(FlexibleOutcomes.accepts, data.specifications))


def as_flexible_models(data: OutcomeData) -> list[Any]:
    """Return the flexible model for every outcome, with any links and known effects kept."""
    return [replace(as_pooled(each), curves=True) for each in data.specifications]


def found_only_lines(outcomes: OutcomeModels) -> bool:
    """Return whether every outcome was searched for curves, and its effects came out straight."""
    regressions = (part.regression for part in outcomes.parts)
    return all(isinstance(each, FlexibleOutcomes) and each.is_straight for each in regressions)
