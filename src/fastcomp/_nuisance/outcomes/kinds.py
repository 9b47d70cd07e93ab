"""The kinds of outcome model that a user can ask for."""

from __future__ import annotations

from typing import Any

from fastcomp._nuisance.outcomes.custom import CustomOutcomes
from fastcomp._nuisance.outcomes.interface import OutcomeModel
from fastcomp._nuisance.outcomes.linear import LinearOutcomes
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.model import PooledOutcomes

# An outcome gets the first of these that accepts its entry of `outcome_model`.
KINDS: tuple[type[OutcomeModel], ...] = (
    LinearOutcomes,
    PooledOutcomes,
    FlexibleOutcomes,
    CustomOutcomes,
)


def kind_of(specification: Any) -> type[OutcomeModel]:
    """Return the kind of model that this entry of `outcome_model` asks for."""
    return next(kind for kind in KINDS if kind.accepts(specification))
