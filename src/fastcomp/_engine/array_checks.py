"""Turn what a user passes to a kernel into arrays that it can trust."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._engine.interface import Engine
from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Bools, Floats

LARGEST = 1e100  # leaves room to square and to sum


def not_finite(name: str) -> ValueError:
    return ValueError(f"{name} must be finite, and below {LARGEST:g} in size.")


@dataclass(frozen=True)
class ArrayChecks:
    engine: Engine

    def shaped(self, name: str, values: ArrayLike, *shape: int | None) -> np.ndarray:
        """A non-empty array of this shape; None matches any length."""
        array = np.asarray(values)
        if array.dtype.kind not in "biuf" or np.ma.is_masked(values):
            raise ValueError(f"{name} must hold real numbers, none of them masked.")
        fits = all(want in (None, got) for want, got in zip(shape, array.shape, strict=False))
        if array.ndim != len(shape) or not fits or array.size == 0:
            wanted = ", ".join("any" if length is None else str(length) for length in shape)
            raise ValueError(f"{name} must have the non-empty shape ({wanted}), not {array.shape}.")
        return array

    def doubles(self, name: str, values: ArrayLike, *shape: int | None) -> Floats:
        """Laid out for a kernel, but not yet known to be finite."""
        return np.require(self.shaped(name, values, *shape), np.float64, ["C", "A"])

    def floats(self, name: str, values: ArrayLike, *shape: int | None) -> Floats:
        array = self.doubles(name, values, *shape)
        if not self.engine.all_below(array, LARGEST):
            raise not_finite(name)
        return array

    def flags(self, name: str, values: ArrayLike, *shape: int | None) -> Bools:
        array = np.ascontiguousarray(self.shaped(name, values, *shape))
        if array.dtype == bool:
            return array
        flags = array == 1
        if not ((flags | (array == 0)).all() or (flags | (array == -1)).all()):
            raise ValueError(f"{name} must be coded as booleans, as 0 and 1, or as -1 and 1.")
        return flags

    def contrasts(
        self, values: ArrayLike, n: int, read: Callable[..., Floats] | None = None
    ) -> Floats:
        contrasts = (read or self.floats)("contrasts", values, n, None)
        if contrasts.shape[1] < 2:
            raise ValueError("contrasts must have a column for each of at least two outcomes.")
        return contrasts

    def ridge(self, ridge: ArrayLike, p: int) -> Floats:
        penalties = self.floats("ridge", np.full(p, ridge) if np.ndim(ridge) == 0 else ridge, p)
        if penalties.min() < 0:
            raise ValueError("ridge must not be negative.")
        return penalties

    def problem(
        self,
        utility: ArrayLike | None,
        accuracy: ArrayLike,
        contrasts: ArrayLike,
        treatment: ArrayLike,
        ridge: ArrayLike,
    ) -> Problem:
        design = self.floats("accuracy_design", accuracy, None, None)
        n, p = design.shape
        return Problem(
            np.ones((n, 1)) if utility is None else self.floats("utility_design", utility, n, None),
            design,
            self.contrasts(contrasts, n),
            self.flags("treatment", treatment, n),
            self.ridge(ridge, p),
            np.zeros(n + 1),
        )
