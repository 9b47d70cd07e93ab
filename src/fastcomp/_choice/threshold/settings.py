"""The settings of the paper's model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fastcomp._choice.settings import Settings
from fastcomp._runtime.arguments import covariate_choice, number_between, one_of, whole_number
from fastcomp._runtime.limits import MAX_CHAIN_LENGTH, MAX_CHAINS

FIXED_LENGTH = 10_000  # of a chain that does not run to convergence, unless the user says otherwise


def _start(value: Any) -> tuple[float, ...]:
    start = np.ravel(value)
    if start.dtype.kind not in "iuf" or not (np.abs(start) < 1e100).all():
        raise ValueError(f"start must hold finite numbers, not {value!r}.")
    return tuple(start.astype(float).tolist())


@dataclass(frozen=True, kw_only=True)
class ThresholdSettings(Settings):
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
        def optional(name: str, convert: Any, *limits: Any) -> Any:
            return None if given[name] is None else convert(name, given[name], *limits)

        return {
            "accuracy": covariate_choice("accuracy", given["accuracy"]),
            "method": one_of("method", given["method"], ("posterior", "maximum", "joint")),
            "grid": optional("grid", whole_number, 2),
            "chain_length": optional("chain_length", whole_number, 1, MAX_CHAIN_LENGTH),
            "n_chains": optional("n_chains", whole_number, 1, MAX_CHAINS),
            "step_size": optional("step_size", number_between, 0, 1e100),
            "start": None if given["start"] is None else _start(given["start"]),
        }

    def __post_init__(self) -> None:
        if self.stated and (self.grid or self.step_size or self.start or self.method == "joint"):
            raise ValueError(
                "Stated weights leave nothing to search for. Drop grid, step_size, start and "
                "method."
            )
        if self.method == "joint":
            self._check_joint()
        if self.step_size is not None and self.method != "maximum":
            raise ValueError(
                'step_size runs the paper\'s Algorithm 2, so it needs method="maximum". '
                "The posterior's chains tune themselves."
            )
        if self.grid is not None:
            if self.utility not in ("constant", ()):
                raise ValueError('A grid holds constant weights, so it needs utility="constant".')
            if self.step_size is not None or self.start is not None:
                raise ValueError("step_size and start are for chains. Drop them, or drop grid.")

    def for_folds(self) -> ThresholdSettings:
        return replace(RefitSettings(**vars(self)), chain_length=self.chain_length or FIXED_LENGTH)

    def _check_joint(self) -> None:
        if self.utility not in ("constant", ()):
            raise ValueError(
                'method="joint" needs utility="constant": with patient-specific weights its chains '
                "mix too slowly. Use the default method for those."
            )
        if self.grid is not None or self.start is not None:
            raise ValueError('method="joint" chooses its own points. Drop grid and start.')


@dataclass(frozen=True, kw_only=True)
class RefitSettings(ThresholdSettings):
    """The error of one refit averages out. So its chains need not run to convergence, and its sum
    over the posterior need not be exact."""

    rough = True
