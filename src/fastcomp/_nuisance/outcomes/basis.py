"""Designs that do not depend on the units of the covariates.

The covariates are centred, and multiplied by the inverse of R, the Cholesky factor of their
weighted covariance. That is Cholesky whitening, or Gram-Schmidt in the columns' order. It leaves
them uncorrelated, with variances of one, which is what "orthonormal" means in this package.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import (
    Bools,
    Floats,
    Ints,
    column_extremes,
    independent_columns,
    row_blocks,
)
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.tolerances import SINGLE_ROUNDING

# These only save time.
_WIDE = 16  # columns; a narrower block is copied so that its patients are contiguous
_CACHED = 30_000  # numbers in a block that stays in the cache
_LEAST_ROWS_IN_A_BLOCK = 512
_SLOW_TO_ORTHONORMALISE = 500  # columns
# The covariance is factorised only if earlier columns leave each column this share of its variance.
# Otherwise the rows are, which is slower and more accurate.
_WELL_APART = 1e-2

# A column is collinear if earlier ones leave less than this share of its standard deviation. That
# catches a copy that was rounded to single precision.
_COLLINEAR = SINGLE_ROUNDING
# A column is constant if its standard deviation is at most this share of its mean, which is a few
# hundred times the rounding error of one number.
CONSTANT = 1e-13
# These decide only a column's sign. One with no more skewness than the first counts as symmetric,
# and its first value that is further from zero than the second is made positive.
_SYMMETRIC = 1e-6
_AWAY_FROM_ZERO = 1e-3


def _centred_blocks(
    X: Floats, columns: Sequence[int], centre: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Yield each block of rows, and its centred values transposed to (columns, rows)."""
    # NumPy is slow along short rows.
    order: Literal["C", "F"] = "C" if len(columns) < _WIDE else "F"
    all_columns = list(columns) == list(range(X.shape[1]))
    block_rows = max(_LEAST_ROWS_IN_A_BLOCK, _CACHED // max(len(columns), 1))
    for rows in row_blocks(len(X), block_rows):
        block = X[rows] if all_columns else X[rows].take(columns, axis=1)
        yield rows, np.subtract(block.T, centre[:, None], order=order)


@dataclass(frozen=True)
class Basis:
    """The design [1, (X[:, columns] - centre) @ transform]."""

    columns: tuple[int, ...]
    centre: Floats
    transform: Floats

    @classmethod
    def raw(cls, columns: list[int]) -> Basis:
        """Return the basis that leaves these columns as they are."""
        return cls(tuple(columns), np.zeros(len(columns)), np.eye(len(columns)))

    def among(self, columns: list[int]) -> Basis:
        """Return the same design, as one of these columns, which include its own in order."""
        is_own = np.isin(columns, self.columns)
        centre, transform = np.zeros(len(columns)), np.zeros((len(columns), self.size - 1))
        centre[is_own], transform[is_own] = self.centre, self.transform
        return Basis(tuple(columns), centre, transform)

    @cached_property
    def key(self) -> tuple[tuple[int, ...], bytes]:
        """A hashable value that equal bases share."""
        return self.columns, self.centre.tobytes() + self.transform.tobytes()

    @property
    def size(self) -> int:
        """The number q of the design's columns, with the intercept."""
        return 1 + self.transform.shape[1]

    @property
    def unused(self) -> list[int]:
        """The columns of X that were dropped as constant or collinear."""
        return [self.columns[j] for j in np.flatnonzero(~self.transform.any(axis=1))]

    def column_axes(self, sources: Sequence[int]) -> tuple[Floats, Ints]:
        """Return unit axes (q - 1, q - 1) on the design's slopes, and the user's column of each.

        `sources` gives the user's column of each column of X. The axes of one user's column are
        orthonormal, so that none of its levels is special.
        """
        used = self.transform.any(axis=1)
        owners = np.array(sources, dtype=np.int64)[list(self.columns)][used]
        axes = np.asarray(np.linalg.inv(self.transform[used]), np.float64)
        axes /= np.linalg.norm(axes, axis=0)
        for source in np.flatnonzero(np.bincount(owners) > 1):
            orthonormal, _ = np.linalg.qr(axes[:, owners == source])
            axes[:, owners == source] = orthonormal
        return axes, owners

    def design(self, X: Floats) -> Floats:
        """Return the design (n, q) of these encoded patients."""
        design = np.empty((len(X), self.size))
        # A column of zeros holds the intercept's place, so that the product fills whole rows.
        padded = np.hstack([np.zeros((len(self.columns), 1)), self.transform])
        for rows, block in _centred_blocks(X, self.columns, self.centre):
            np.matmul(block.T, padded, out=design[rows])
        design[:, 0] = 1
        return design

    def to_user(self, coefficients: Floats) -> Floats:
        """Return the same linear function's coefficients on the user's covariates.

        Terms are on the last axis, with the intercept first.
        """
        slopes = coefficients[..., 1:] @ self.transform.T
        intercept = coefficients[..., :1] - slopes @ self.centre[:, None]
        return np.concatenate([intercept, slopes], axis=-1)


def _factor_by_qr(X: Floats, columns: list[int], centre: Floats, root_shares: Floats) -> Floats:
    """Return the covariance's triangular factor by QR of the rows, a block at a time."""
    # A leading column of ones takes out what is left of the means.
    factor = np.zeros((len(columns) + 1, len(columns) + 1))
    for rows, block in _centred_blocks(X, columns, centre):
        weighted = np.vstack([np.ones(block.shape[1]), block]) * root_shares[rows]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, weighted.T]), mode="r"))
    return factor[1:, 1:]


def _covariance_factor(
    X: Floats, columns: list[int], centre: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """Return triangular R with R'R the columns' covariance, and the rounding error in `centre`."""
    root_shares = np.sqrt(shares)
    gram = np.zeros((len(columns), len(columns)))
    centre_error = np.zeros(len(columns))
    for rows, block in _centred_blocks(X, columns, centre):
        centre_error += block @ shares[rows]
        block *= root_shares[rows]
        gram += block @ block.T
    covariance = gram - np.outer(centre_error, centre_error)
    with suppress(np.linalg.LinAlgError):
        factor = np.asarray(np.linalg.cholesky(covariance).T, np.float64)
        if (np.diag(factor) ** 2 > _WELL_APART * np.diag(gram)).all():
            return factor, centre_error
    # Squaring has lost digits that nearly collinear columns need.
    return _factor_by_qr(X, columns, centre, root_shares), centre_error


def _drop_dependent(factor: Floats, centre: Floats) -> tuple[list[int], Floats]:
    """Return the columns that vary and that earlier ones do not span, and their own factor."""
    stds = np.linalg.norm(factor, axis=0)
    varies = stds > CONSTANT * np.abs(centre)
    unspanned = np.abs(np.diag(factor)) >= _COLLINEAR * stds
    if (varies & unspanned).all():
        return list(range(len(stds))), factor
    kept: list[int] = []
    axes = np.zeros_like(factor)
    for j in np.flatnonzero(varies):
        earlier = axes[: len(kept)]
        remainder = factor[:, j] / stds[j]
        for _ in range(2):  # Gram-Schmidt is accurate the second time
            remainder = remainder - earlier @ remainder @ earlier
        length = np.linalg.norm(remainder)
        if length >= _COLLINEAR:
            axes[len(kept)] = remainder / length
            kept.append(int(j))
    return kept, np.triu(axes[: len(kept)] @ factor[:, kept])


def _orientation(design: Floats, shares: Floats) -> Floats:
    """Return signs that skew every column to the right, so that a covariate's sign cannot tell."""
    skewness = np.zeros(design.shape[1])
    for rows in row_blocks(len(design), 1 + _CACHED // design.shape[1]):
        cubes = design[rows] * design[rows]
        cubes *= design[rows]
        skewness += shares[rows] @ cubes
    signs = np.sign(skewness)
    for j in np.flatnonzero(np.abs(skewness) <= _SYMMETRIC):
        first = np.argmax(np.abs(design[:, j]) > _AWAY_FROM_ZERO)
        signs[j] = np.sign(design[first, j])
    return signs


def orthonormalise(
    X: Floats, columns: list[int], weights: Floats | None = None
) -> tuple[Basis, Floats]:
    """Return the orthonormal basis of these columns, and its design (n, q).

    Constant and collinear columns are dropped.
    """
    if not columns:
        return Basis.raw([]), np.ones((len(X), 1))
    shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
    rough_centre = (shares @ X)[columns]
    factor, centre_error = _covariance_factor(X, columns, rough_centre, shares)
    centre = rough_centre + centre_error
    kept, factor = _drop_dependent(factor, rough_centre)
    transform = np.zeros((len(columns), len(kept)))
    transform[kept] = np.linalg.inv(factor)
    design = Basis(tuple(columns), centre, transform).design(X)
    signs = _orientation(design, shares)
    design *= signs
    return Basis(tuple(columns), centre, transform * signs[1:]), design


def surely_wider(X: Floats, n_terms: int) -> bool:
    """Return whether a corner of a wide X already shows that its design has over so many columns.

    A fit can then be refused without the whole design, which may take minutes.
    """
    if X.shape[1] < max(n_terms, _SLOW_TO_ORTHONORMALISE):
        return False
    width = max(n_terms + n_terms // 4, 1)  # some of them may be collinear
    corner = X[: 3 * width, :width]
    centred = corner - corner[0]
    independent = independent_columns(centred.T @ centred, _WELL_APART)
    return bool(1 + independent.sum() > n_terms)


def outside_span(cohort: Cohort, design: Floats, values: Floats) -> Floats:
    """Return the residuals of values (n, ...) from weighted regression on an orthonormal design."""
    flat = values.reshape(len(design), -1)
    coefficients = (design.T * cohort.shares) @ flat
    return (flat - design @ coefficients).reshape(values.shape)


class Designs:
    """One cohort's bases and designs, each worked out once. Index it by a basis for the design."""

    def __init__(
        self, X: Floats, weights: Floats | None = None, ignored: Sequence[int] = ()
    ) -> None:
        self.X = X
        self.ignored = ignored  # the columns to which a basis gives no axis
        self.weights = weights
        self._bases: dict[tuple[int, ...], Basis] = {}
        self._designs: dict[tuple[tuple[int, ...], bytes], Floats] = {}
        self.latest: tuple[Hashable, Floats] | None = None  # of the designs with curves, by its key
        self._part_of: tuple[Designs, Bools] | None = None

    @classmethod
    def of(cls, cohort: Cohort) -> Designs:
        """Return the designs of patients to whom a model may be fitted."""
        return cls(cohort.X, cohort.weights, cohort.schema.encoder.ignored)

    def part(self, rows: Bools) -> Designs:
        """Return the designs of some of the patients, on the bases of them all.

        A saved basis of their own, set beside everyone's, would give away the others' values.
        """
        part = Designs(self.X[rows])
        part._part_of = self, rows
        return part

    @property
    def whole(self) -> Designs:
        """The designs of all the patients of whom these are a part."""
        return self._part_of[0] if self._part_of else self

    def basis(self, columns: list[int]) -> Basis:
        """Return the basis that makes these columns orthonormal in this cohort."""
        if self._part_of:
            return self.whole.basis(columns)
        key = tuple(columns)
        if key not in self._bases:
            used = [j for j in columns if j not in self.ignored]
            basis, design = orthonormalise(self.X, used, self.weights)
            basis = basis.among(columns)
            self._bases[key] = basis
            self._designs[basis.key] = design
        return self._bases[key]

    @property
    def full_basis(self) -> Basis:
        """The basis of every covariate."""
        return self.basis(list(range(self.X.shape[1])))

    def within(self, limits: Floats | None) -> Designs:
        """Return the designs of these patients, with the columns kept between limits (2, p)."""
        if limits is None or not self.X.size:
            return self
        return self._clipped(limits.tobytes()) or self

    @memoised
    def _clipped(self, limits: bytes) -> Designs | None:
        """Return None if no value is outside, for a cache that held its owner would outlive it."""
        low, high = np.frombuffer(limits).reshape(2, -1)
        if self._part_of:
            whole = self.whole._clipped(limits)
            return whole and whole.part(self._part_of[1])
        least, most = column_extremes(self.X)
        if ((low <= least) & (most <= high)).all():
            return None
        return Designs(self.X.clip(low, high), self.weights, self.ignored)

    def __getitem__(self, basis: Basis) -> Floats:
        if basis.key not in self._designs:
            self._designs[basis.key] = basis.design(self.X)
        return self._designs[basis.key]
