"""Designs that do not depend on the units of the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._runtime.arrays import Floats, row_blocks

_COLLINEAR = 1e-6  # of a column's spread; wide enough for a copy rounded to single precision


@dataclass(frozen=True)
class Basis:
    """The design [1, (X[:, columns] - centre) @ transform]."""

    columns: tuple[int, ...]
    centre: Floats
    transform: Floats

    @classmethod
    def raw(cls, columns: list[int]) -> Basis:
        return cls(tuple(columns), np.zeros(len(columns)), np.eye(len(columns)))

    @classmethod
    def orthonormal(cls, X: Floats, columns: list[int], weights: Floats | None = None) -> Basis:
        """Uncorrelated columns of unit variance. Constant and collinear covariates are left out."""
        mass, size = np.ones(len(X)) if weights is None else weights, len(columns)
        if not size:
            return cls.raw([])
        n = mass.sum()
        centre = (mass @ X)[columns] / n
        triangle, total = np.zeros((0, size + 1)), np.zeros(size)
        for rows in row_blocks(len(X)):
            block = X[rows].take(columns, axis=1) - centre
            total += mass[rows] @ block
            block = np.column_stack([np.ones(len(block)), block]) * np.sqrt(mass[rows, None])
            stacked = np.vstack([triangle, block])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        centre += total / n
        triangle = np.vstack([triangle[1:, 1:], np.zeros((size, size))]) / np.sqrt(n)
        spread = np.linalg.norm(triangle, axis=0)
        keep = list(np.flatnonzero(spread > 1e-13 * np.abs(centre)))
        while keep:
            factor = np.linalg.qr(triangle[:, keep] / spread[keep], mode="r")
            spanned = np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR)
            if not len(spanned):
                break
            del keep[spanned[0]]
        transform = np.zeros((size, len(keep)))
        if keep:
            transform[keep] = np.linalg.inv(factor) / spread[keep, None]
        return cls(tuple(columns), centre, transform)._oriented(X, mass / n)

    def _oriented(self, X: Floats, shares: Floats) -> Basis:
        """Skew every column to the right, so that negating a covariate changes nothing."""
        skew, first = np.zeros(self.transform.shape[1]), np.zeros(self.transform.shape[1])
        for rows in row_blocks(len(X)):
            block = self.design(X[rows])[:, 1:]
            skew += shares[rows] @ (block * block * block)
            leading = block[np.argmax(np.abs(block) > 1e-3, axis=0), np.arange(len(skew))]
            first = np.where(np.abs(first) > 1e-3, first, leading)
        signs = np.sign(np.where(np.abs(skew) > 1e-6, skew, first))
        return Basis(self.columns, self.centre, self.transform * signs)

    @property
    def size(self) -> int:
        return 1 + self.transform.shape[1]

    @property
    def unused(self) -> list[int]:
        return [self.columns[j] for j in np.flatnonzero(~self.transform.any(axis=1))]

    def design(self, X: Floats) -> Floats:
        design = np.ones((len(X), self.size))
        for rows in row_blocks(len(X) if self.size > 1 else 0):
            block = X[rows].take(self.columns, axis=1) - self.centre
            design[rows, 1:] = block @ self.transform
        return design

    def to_user(self, coefficients: Floats) -> Floats:
        """The same linear function of the user's covariates, intercept first, on the last axis."""
        slopes = coefficients[..., 1:] @ self.transform.T
        return np.concatenate([coefficients[..., :1] - slopes @ self.centre[:, None], slopes], -1)


class Designs:
    """One cohort's bases and designs. Equal lists of columns share them."""

    def __init__(self, X: Floats, weights: Floats | None = None) -> None:
        self.X, self.weights = X, weights
        self._bases: dict[tuple[int, ...], Basis] = {}
        self._designs: dict[tuple[tuple[int, ...], bytes], Floats] = {}

    def basis(self, columns: list[int]) -> Basis:
        if tuple(columns) not in self._bases:
            self._bases[tuple(columns)] = Basis.orthonormal(self.X, columns, self.weights)
        return self._bases[tuple(columns)]

    @property
    def full_basis(self) -> Basis:
        return self.basis(list(range(self.X.shape[1])))

    def __getitem__(self, basis: Basis) -> Floats:
        key = basis.columns, basis.centre.tobytes() + basis.transform.tobytes()
        if key not in self._designs:
            self._designs[key] = basis.design(self.X)
        return self._designs[key]
