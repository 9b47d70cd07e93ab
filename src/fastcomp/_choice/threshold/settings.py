"""The settings of the paper's model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fastcomp._policy.settings import Settings
from fastcomp._runtime.arguments import covariate_choice, number_between, one_of, whole_number
from fastcomp._runtime.limits import MAX_CHAIN_LENGTH, MAX_CHAINS

# The steps of a chain that does not run to convergence, unless the user says otherwise. It is a
# round figure, which trades Monte Carlo error against time.
FIXED_LENGTH = 10_000
_LARGEST_NUMBER = 1e100  # in a start or a step size, so that its square stays finite


def _checked_start(value: Any) -> tuple[float, ...]:
    """Return the user's starting theta as a flat tuple, once it is checked."""
    start = np.ravel(value)
    if start.dtype.kind not in "iuf" or not (np.abs(start) < _LARGEST_NUMBER).all():
        raise ValueError(f"start must hold finite numbers, not {value!r}.")
    return tuple(start.astype(float).tolist())


@dataclass(frozen=True, kw_only=True)
class ThresholdSettings(Settings):
    """The arguments of `CompositeRule`, which describes them. They are saved with the rule."""

    accuracy: str | tuple[Any, ...] = "covariates"
    method: str = "posterior"
    grid: int | None = None
    chain_length: int | None = None
    n_chains: int | None = None
    step_size: float | None = None
    start: tuple[float, ...] | None = None

    rough: ClassVar[bool] = False  # whether a search may approximate

    @classmethod
    def check_own(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Return this model's own settings, each checked by itself."""

        def optional(name: str, check: Callable[..., Any], *limits: float) -> Any:
            return None if given[name] is None else check(name, given[name], *limits)

        return {
            "accuracy": covariate_choice("accuracy", given["accuracy"]),
            "method": one_of("method", given["method"], ("posterior", "maximum", "joint")),
            "grid": optional("grid", whole_number, 2),
            "chain_length": optional("chain_length", whole_number, 1, MAX_CHAIN_LENGTH),
            "n_chains": optional("n_chains", whole_number, 1, MAX_CHAINS),
            "step_size": optional("step_size", number_between, 0, _LARGEST_NUMBER),
            "start": None if given["start"] is None else _checked_start(given["start"]),
        }

    def __post_init__(self) -> None:
        """Refuse settings that contradict one another."""
        searches = self.grid or self.step_size or self.start or self.method == "joint"
        if searches and not self.learns_weights:
            raise ValueError(
                "Stated weights leave nothing to search for, and nor does a Limit. Drop grid, "
                "step_size, start and method."
            )
        if self.method == "joint":
            self._check_joint()
        if self.step_size is not None and self.method != "maximum":
            raise ValueError(
                'step_size runs the paper\'s Algorithm 2, so it needs method="maximum". '
                "The posterior's chains tune themselves."
            )
        if self.grid is not None:
            self._check_grid()

    @property
    def needs_least_squares(self) -> bool:
        return self.grid is not None or self.step_size is not None or self.method == "joint"

    @property
    def asks_about_clinicians(self) -> bool:
        return self.learns_weights or self.accuracy != "covariates"

    @property
    def withholds(self) -> bool:
        return self.withhold and self.method != "maximum"  # the paper's method is as printed

    def for_folds(self) -> ThresholdSettings:
        """Return the settings of a refit, whose chains have a fixed length."""
        return replace(RefitSettings(**vars(self)), chain_length=self.chain_length or FIXED_LENGTH)

    def _check_grid(self) -> None:
        """Refuse what a grid of weights cannot be combined with."""
        if self.utility not in ("constant", ()):
            raise ValueError('A grid holds constant weights, so it needs utility="constant".')
        if self.step_size is not None or self.start is not None:
            raise ValueError("step_size and start are for chains. Drop them, or drop grid.")

    def _check_joint(self) -> None:
        """Refuse what the joint posterior cannot be combined with."""
        if self.utility not in ("constant", ()):
            raise ValueError(
                'method="joint" needs utility="constant": with patient-specific weights its chains '
                "mix too slowly. Use the default method for those."
            )
        if self.grid is not None or self.start is not None:
            raise ValueError('method="joint" chooses its own points. Drop grid and start.')


@dataclass(frozen=True, kw_only=True)
class RefitSettings(ThresholdSettings):
    """The settings of one refit among many.

    Its error averages out. So its chains need not run to convergence, and its sum over the
    posterior need not be exact.
    """

    rough = True
