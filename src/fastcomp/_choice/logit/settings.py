"""The settings of the logit model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

from fastcomp._policy.settings import Settings
from fastcomp._runtime.arguments import covariate_choice


@dataclass(frozen=True, kw_only=True)
class LogitSettings(Settings):
    """The shared settings, and the covariates of the habit. None means that there is no habit."""

    habit: str | tuple[Any, ...] | None = "constant"

    @classmethod
    def check_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Return the checked habit."""
        habit = given["habit"]
        return {"habit": None if habit is None else covariate_choice("habit", habit)}

    @property
    def asks_about_clinicians(self) -> bool:
        return self.learns_weights or self.habit != "constant"

    @classmethod
    def like(cls, other: Settings) -> list[Self]:
        """Return settings with a constant habit, and then with none.

        With few covariates, a habit can leave the weights unidentified.
        """
        (usual,) = super().like(other)
        return [usual, replace(usual, habit=None)]
