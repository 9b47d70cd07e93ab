"""The settings that every estimator has, checked once and frozen when it is fitted."""

from __future__ import annotations

import copy
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.contraindications import Named, check_contraindications
from fastcomp._data.reading import Coding
from fastcomp._data.size import Size
from fastcomp._engine.interface import BACKENDS, Engine, load_engine
from fastcomp._nuisance.outcomes.basis import Designs
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.kinds import kind_of
from fastcomp._nuisance.outcomes.models import (
    asks_for_curves,
    default_model,
    specifications_by_outcome,
)
from fastcomp._policy.limit import Limit, frozen, stated_weights
from fastcomp._runtime.arguments import (
    as_list,
    column_list,
    covariate_choice,
    one_of,
    true_or_false,
)
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import check_model_size
from fastcomp._runtime.seeds import resolve_seed
from fastcomp._runtime.threads import count_threads


def _series_as_mapping(series: Any) -> Any:
    """Return a series of numbers as weights by outcome. One of names lists columns, and stays."""
    values = series.to_list()
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        return series
    labels = list(getattr(series, "index", range(len(series))))
    if labels == list(range(len(labels))) or len(set(labels)) < len(labels):
        raise ValueError(
            "utility is a series of numbers that does not name each outcome once. Pass a "
            "dictionary to state weights, or a list for the positions of columns."
        )
    return dict(zip(labels, values, strict=True))


def _stated(utility: Any) -> tuple[tuple[Any, float], ...] | None:
    """Return each outcome's name with its weight, if `utility` states the weights."""
    if hasattr(utility, "to_list") and hasattr(utility, "median"):
        utility = _series_as_mapping(utility)
    if not isinstance(utility, Mapping):
        return None
    return stated_weights("utility", utility)


def _arm_order(arms: Any) -> tuple[Any, ...] | None:
    """Return the labels in `arms`, which may be the reference's alone."""
    if arms is None:
        return None
    if isinstance(arms, set | frozenset):
        raise ValueError("arms is a set, which has no order. Pass a list.")
    return column_list("arms", as_list(arms), "the arms' labels")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The estimators' docstrings describe each field. A choice model adds its own."""

    utility: str | tuple[Any, ...]
    lower_is_better: tuple[Any, ...]
    outcome_model: Any
    missing: str
    backend: str
    n_jobs: int | None
    random_state: int
    stated: tuple[tuple[Any, float], ...] | None = None  # weights that the user gave, by outcome
    arms: tuple[Any, ...] | None = None  # their order, or only the reference
    limit: Limit | None = None
    contraindications: Named | None = None
    default_model: str = "flexible"  # what None stands for in `outcome_model`
    withhold: bool = True

    @classmethod
    def check(cls, given: dict[str, Any]) -> Self:
        """Return the settings for an estimator's arguments, or raise an error that names one."""
        lower = () if given["lower_is_better"] is None else given["lower_is_better"]
        limit = frozen(given["utility"]) if isinstance(given["utility"], Limit) else None
        stated = _stated(given["utility"])
        count_threads(given["n_jobs"])
        withhold = true_or_false("withhold", given.get("withhold", True))
        return cls(
            utility=covariate_choice(
                "utility", "constant" if stated or limit else given["utility"]
            ),
            stated=stated,
            limit=limit,
            contraindications=check_contraindications(given.get("contraindications")),
            arms=_arm_order(given.get("arms")),
            lower_is_better=column_list("lower_is_better", as_list(lower)),
            outcome_model=copy.deepcopy(given["outcome_model"]),
            missing=one_of("missing", given["missing"], ("raise", "drop", "fill")),
            backend=one_of("backend", given["backend"], BACKENDS),
            n_jobs=None if given["n_jobs"] is None else int(given["n_jobs"]),
            random_state=resolve_seed(given["random_state"]),
            withhold=withhold,
            **cls.check_own(given),
        )

    @classmethod
    def check_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Return the checked fields that a choice model adds."""
        return {}

    @classmethod
    def like(cls, other: Settings) -> list[Self]:
        """Return settings to try in turn, to set this model beside one that has `other`."""
        return [cls(**{field.name: getattr(other, field.name) for field in fields(Settings)})]

    @property
    def needs_least_squares(self) -> bool:
        """Whether these settings ask for a method that is defined on that outcome model."""
        return False

    @property
    def coding(self) -> Coding:
        """How a fit reads the data. Wild values are capped for every model, if one is flexible."""
        default = "linear" if self.needs_least_squares else "flexible"
        caps = asks_for_curves(self.outcome_model, default)
        named = self.lower_is_better, self.arms or (), self.contraindications or ()
        return Coding(*named, caps, check_size=self.check_size)

    def check_size(self, schema: Schema, size: Size) -> None:
        """Refuse what is too large, before any work is done on it."""
        check_model_size(size.arms, min(size.terms, size.patients))
        kinds = Counter(map(kind_of, self.for_size(size).specifications(schema)))
        for kind, n_outcomes in kinds.items():
            kind.check_size(size, n_outcomes)

    def for_size(self, size: Size) -> Self:
        """Return the settings with the default outcome model settled, so that refits share it."""
        default = "linear" if self.needs_least_squares else default_model(size)
        return replace(self, default_model=default)

    def specifications(self, schema: Schema) -> list[Any]:
        """Return each outcome's model, with the default wherever the user named none."""
        given = specifications_by_outcome(self.outcome_model, schema.outcomes)
        of_hazards = "flexible" if self.needs_least_squares else self.default_model
        return [
            (of_hazards if schema.endpoint(k) else self.default_model) if each is None else each
            for k, each in enumerate(given)
        ]

    def for_folds(self) -> Settings:
        """Return the settings of the many fits that cross-validation makes."""
        return self

    def arguments(self) -> dict[str, Any]:
        """Return the settings as the estimator takes them."""
        derived = "stated", "limit", "default_model"
        given = {name: x for name, x in vars(self).items() if name not in derived}
        if self.contraindications:
            given["contraindications"] = {arm: list(own) for arm, own in self.contraindications}
        if self.stated:
            given["utility"] = dict(self.stated)
        if self.limit:
            given["utility"] = self.limit
        return given

    @property
    def learns_weights(self) -> bool:
        """Whether the weights come from clinicians' choices, and not from the user or a limit."""
        return not (self.stated or self.limit)

    @property
    def total_weight(self) -> float:
        """What the weights of a utility sum to: one, unless the user stated them."""
        return sum(weight for _, weight in self.stated) if self.stated else 1.0

    @property
    def asks_about_clinicians(self) -> bool:
        """Whether their choices give the weights, or the user said how to model them."""
        return self.learns_weights

    @property
    def withholds(self) -> bool:
        """Whether a figure that must not be reported becomes NaN."""
        return self.withhold

    def outcome_data(self, cohort: Cohort, designs: Designs, scales: Floats) -> OutcomeData:
        """Return these patients as an outcome model takes them."""
        specifications = self.specifications(cohort.schema)
        return OutcomeData(cohort, designs, scales, specifications, self.backend, self.threads)

    @property
    def threads(self) -> int:
        return count_threads(self.n_jobs)

    @property
    def engine(self) -> Engine:
        return load_engine(self.backend)
