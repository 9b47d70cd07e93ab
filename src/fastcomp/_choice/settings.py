"""The settings that every estimator has, checked once and frozen when it is fitted."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastcomp._engine.interface import BACKENDS, Engine, load_engine
from fastcomp._runtime.arguments import column_list, covariate_choice, one_of
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.threads import count_threads


@dataclass(frozen=True, kw_only=True)
class Settings:
    utility: str | tuple[Any, ...]
    lower_is_better: tuple[Any, ...]
    outcome_model: Any
    missing: str
    backend: str
    n_jobs: int | None
    random_state: int

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        lower = () if given["lower_is_better"] is None else given["lower_is_better"]
        count_threads(given["n_jobs"])
        return cls(
            utility=covariate_choice("utility", given["utility"]),
            lower_is_better=column_list(
                "lower_is_better", [lower] if np.isscalar(lower) else lower
            ),
            outcome_model=copy.deepcopy(given["outcome_model"]),
            missing=one_of("missing", given["missing"], ("raise", "drop")),
            backend=one_of("backend", given["backend"], BACKENDS),
            n_jobs=None if given["n_jobs"] is None else int(given["n_jobs"]),
            random_state=resolve_seed(given["random_state"]),
            **cls.check_own(given),
        )

    @classmethod
    def check_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """The fields that a choice model adds."""
        return {}

    @property
    def threads(self) -> int:
        return count_threads(self.n_jobs)

    @property
    def engine(self) -> Engine:
        return load_engine(self.backend)
