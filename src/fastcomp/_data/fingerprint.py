"""Tell whether some patients are among those of a fit, without keeping any of them.

Each row is hashed to a bucket and a sign, and only each bucket's sum of signs is kept. That is a
count sketch (Charikar, Chen and Farach-Colton, Theoretical Computer Science 312, 2004). The inner
product of two cohorts' sketches estimates how many rows they share. A bucket sums a whole cell of
patients on average, so one patient moves it by under a third of its standard deviation.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fastcomp._data.columns import Column, is_number
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import TINY

Hashes = NDArray[np.uint64]

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # of Fibonacci hashing
_DOUBLE_ONLY_BITS = 29  # these are rounded off, so that a file's precision does not matter
_CHECKSUM_BITS = 24  # enough to tell cohorts apart, and too few to list their rows
_LEAST_BUCKETS = 10  # fewer could match by chance
_MOST_BUCKETS = 1024  # only bounds a file's size
_NEARLY_ALL = 0.99  # coincidences in so few rows are well within the noise of the sketch
_FALSE_MATCH = 1e-6  # a p-value; far below the usual, for the user cannot overrule a match


def _as_numbers(column: Column) -> Floats:
    """Return a number for each value, which does not depend on what other rows hold."""
    values = column.values
    if column.labels is not None:
        numbers = [
            float(label) if is_number(label) else zlib.crc32(ascii(label).encode())
            for label in column.labels
        ]
        values = np.array([*numbers, np.nan])[np.nan_to_num(values, nan=-1).astype(np.intp)]
    return np.where(np.isnan(values), np.inf, values + 0.0)  # NaN and zero each have several forms


def _mixed_in(hashes: Hashes, columns: Iterable[Column]) -> Hashes:
    for column in columns:
        bits = _as_numbers(column).view(np.uint64)
        hashes = hashes + ((bits + (1 << (_DOUBLE_ONLY_BITS - 1))) >> _DOUBLE_ONLY_BITS)
        for _ in range(2):  # one round would leave similar rows with similar signs
            hashes *= _MULTIPLIER
            hashes ^= hashes >> 32
    return hashes


def hash_rows(covariates: Iterable[Column], others: Iterable[Column]) -> Hashes:
    """Return a hash of each patient's values, as the user gave them.

    If the covariates alone tell nearly all the distinct rows apart, equal rows are no coincidence.
    They are then copies of one patient, as after a join or a resampling, and count once.
    """
    of_covariates = _mixed_in(np.ones(1, dtype=np.uint64), covariates)
    hashes = _mixed_in(of_covariates, others)
    distinct = np.unique(hashes)
    if len(distinct) == len(hashes) or len(np.unique(of_covariates)) < _NEARLY_ALL * len(distinct):
        return hashes
    return distinct


def _checksum(hashes: Hashes) -> int:
    return int(hashes.sum()) % (1 << _CHECKSUM_BITS)


def _singles_and_pairs(hashes: Hashes) -> tuple[Hashes, int]:
    """Return the rows that occur once, and the number that occur twice."""
    distinct, counts = np.unique(hashes, return_counts=True)
    return distinct[counts == 1], int(np.sum(counts == 2))


def _sketch(hashes: Hashes, n_buckets: int) -> Ints:
    buckets = ((hashes >> 1) % n_buckets).astype(np.intp)
    return np.bincount(buckets, 2.0 * (hashes & 1) - 1, n_buckets).astype(np.int64)


@dataclass(frozen=True)
class Fingerprint:
    """Identifies a cohort, whatever the order of its rows."""

    checksum: int
    sketch: tuple[int, ...]  # of the rows that occur once; empty if they are few
    n_pairs: int  # rows that occur twice

    @classmethod
    def of(cls, hashes: Hashes) -> Fingerprint:
        singles, n_pairs = _singles_and_pairs(hashes)
        n_buckets = min(len(singles) // SMALLEST_CELL, _MOST_BUCKETS)
        sketch = _sketch(singles, n_buckets) if n_buckets >= _LEAST_BUCKETS else ()
        return cls(_checksum(hashes), tuple(map(int, sketch)), n_pairs)

    def shares_patients(self, hashes: Hashes) -> bool:
        """Return whether these rows are the cohort's, or more of them are than chance explains.

        Different patients can have equal rows. By the Cauchy-Schwarz inequality, the rows expected
        to occur once in each of two independent cohorts are no more than those that occur twice in
        either. The rest of the inner product gets the t test of a correlation.
        """
        from scipy.special import stdtr

        if _checksum(hashes) == self.checksum:
            return True
        if not self.sketch:
            return False
        singles, n_pairs = _singles_and_pairs(hashes)
        own, others = np.array([self.sketch, _sketch(singles, len(self.sketch))], dtype=float)
        shared = own @ others - self.n_pairs - n_pairs
        dof = len(own) - 1
        variance = ((own @ own) * (others @ others) - (own @ others) ** 2) / dof
        return bool(stdtr(dof, -shared / np.sqrt(variance + TINY)) < _FALSE_MATCH)
