"""Designs that do not depend on the units of the covariates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from fastcomp._runtime.arrays import Floats, Ints, row_blocks

_WIDE = 16  # columns
_CACHED = 30_000  # numbers in a block that stays in the cache
_WELL_APART = 1e-2  # share of a column's variance that earlier ones leave
_COLLINEAR = 1e-6  # of a column's spread; wide enough for a copy rounded to single precision


def _centred_blocks(
    X: Floats, columns: Sequence[int], centre: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Blocks of rows, transposed. Narrow ones are copied so, for NumPy is slow along short rows."""
    order: Literal["C", "F"] = "C" if len(columns) < _WIDE else "F"
    every = list(columns) == list(range(X.shape[1]))
    for rows in row_blocks(len(X), max(512, _CACHED // max(len(columns), 1))):
        block = X[rows] if every else X[rows].take(columns, axis=1)
        yield rows, np.subtract(block.T, centre[:, None], order=order)


@dataclass(frozen=True)
class Basis:
    """The design [1, (X[:, columns] - centre) @ transform]."""

    columns: tuple[int, ...]
    centre: Floats
    transform: Floats

    @classmethod
    def raw(cls, columns: list[int]) -> Basis:
        return cls(tuple(columns), np.zeros(len(columns)), np.eye(len(columns)))

    @cached_property
    def key(self) -> tuple[tuple[int, ...], bytes]:
        return self.columns, self.centre.tobytes() + self.transform.tobytes()

    @property
    def size(self) -> int:
        return 1 + self.transform.shape[1]

    @property
    def unused(self) -> list[int]:
        return [self.columns[j] for j in np.flatnonzero(~self.transform.any(axis=1))]

    def column_axes(self, sources: Sequence[int]) -> tuple[Floats, Ints]:
        """Unit axes (q - 1, q - 1) on the design's slopes, and the user's column that each spans.

        One column's axes are orthonormal, so that none of its levels is special.
        """
        used = self.transform.any(axis=1)
        owners = np.array(sources, dtype=np.int64)[list(self.columns)][used]
        axes = np.asarray(np.linalg.inv(self.transform[used]), np.float64)
        axes /= np.linalg.norm(axes, axis=0)
        for source in np.flatnonzero(np.bincount(owners) > 1):
            axes[:, owners == source] = np.linalg.qr(axes[:, owners == source])[0]
        return axes, owners

    def design(self, X: Floats) -> Floats:
        design = np.empty((len(X), self.size))
        padded = np.hstack([np.zeros((len(self.columns), 1)), self.transform])
        for rows, block in _centred_blocks(X, self.columns, self.centre):
            np.matmul(block.T, padded, out=design[rows])
        design[:, 0] = 1
        return design

    def to_user(self, coefficients: Floats) -> Floats:
        """The same linear function of the user's covariates, intercept first, on the last axis."""
        slopes = coefficients[..., 1:] @ self.transform.T
        return np.concatenate([coefficients[..., :1] - slopes @ self.centre[:, None], slopes], -1)


def _triangle(
    X: Floats, columns: list[int], centre: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """R with R.T @ R the columns' covariance; and what rounding left of their means."""
    size, roots = len(columns), np.sqrt(shares)
    gram, rest = np.zeros((size, size)), np.zeros(size)
    for rows, block in _centred_blocks(X, columns, centre):
        rest += block @ shares[rows]
        block *= roots[rows]
        gram += block @ block.T
    with suppress(np.linalg.LinAlgError):
        triangle = np.asarray(np.linalg.cholesky(gram - np.outer(rest, rest)).T, np.float64)
        if (np.diag(triangle) ** 2 > _WELL_APART * np.diag(gram)).all():
            return triangle, rest
    # Squaring would lose nearly collinear columns, so factorise the rows themselves.
    triangle = np.zeros((size + 1, size + 1))
    for rows, block in _centred_blocks(X, columns, centre):
        weighted = np.vstack([np.ones(block.shape[1]), block]) * roots[rows]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, weighted.T]), mode="r"))
    return triangle[1:, 1:], rest


def _independent(triangle: Floats, centre: Floats) -> tuple[list[int], Floats]:
    """The columns that vary and that earlier ones do not span, and the triangle of those alone."""
    spread = np.linalg.norm(triangle, axis=0)
    varies = spread > 1e-13 * np.abs(centre)
    if (varies & (np.abs(np.diag(triangle)) >= _COLLINEAR * spread)).all():
        return list(range(len(spread))), triangle
    keep: list[int] = []
    axes = np.zeros_like(triangle)
    for j in np.flatnonzero(varies):
        rest, known = triangle[:, j] / spread[j], axes[: len(keep)]
        for _ in range(2):  # Gram-Schmidt is accurate the second time
            rest = rest - known @ rest @ known
        if (length := np.linalg.norm(rest)) >= _COLLINEAR:
            axes[len(keep)] = rest / length
            keep.append(int(j))
    return keep, np.triu(axes[: len(keep)] @ triangle[:, keep])


def _orientation(design: Floats, shares: Floats) -> Floats:
    """Signs that skew every column to the right, so that negating a covariate changes nothing."""
    skew = np.zeros(design.shape[1])
    for rows in row_blocks(len(design), 1 + _CACHED // design.shape[1]):
        cubes = design[rows] * design[rows]
        cubes *= design[rows]
        skew += shares[rows] @ cubes
    for j in np.flatnonzero(np.abs(skew) <= 1e-6):
        skew[j] = design[np.argmax(np.abs(design[:, j]) > 1e-3), j]
    return np.sign(skew)


def orthonormalise(
    X: Floats, columns: list[int], weights: Floats | None = None
) -> tuple[Basis, Floats]:
    """Uncorrelated columns of unit variance, and their design. Constant and collinear ones go."""
    if not columns:
        return Basis.raw([]), np.ones((len(X), 1))
    shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
    centre = (shares @ X)[columns]
    triangle, rest = _triangle(X, columns, centre, shares)
    keep, triangle = _independent(triangle, centre)
    transform = np.zeros((len(columns), len(keep)))
    transform[keep] = np.linalg.inv(triangle)
    design = Basis(tuple(columns), centre + rest, transform).design(X)
    signs = _orientation(design, shares)
    design *= signs
    return Basis(tuple(columns), centre + rest, transform * signs[1:]), design


class Designs:
    """One cohort's bases and designs. Equal lists of columns share them."""

    def __init__(self, X: Floats, weights: Floats | None = None) -> None:
        self.X, self.weights = X, weights
        self._bases: dict[tuple[int, ...], Basis] = {}
        self._designs: dict[tuple[tuple[int, ...], bytes], Floats] = {}

    def basis(self, columns: list[int]) -> Basis:
        if tuple(columns) not in self._bases:
            basis, design = orthonormalise(self.X, columns, self.weights)
            self._bases[tuple(columns)], self._designs[basis.key] = basis, design
        return self._bases[tuple(columns)]

    @property
    def full_basis(self) -> Basis:
        return self.basis(list(range(self.X.shape[1])))

    def __getitem__(self, basis: Basis) -> Floats:
        if basis.key not in self._designs:
            self._designs[basis.key] = basis.design(self.X)
        return self._designs[basis.key]
