"""An estimate with its influence values, which can be added, scaled, divided and given an interval.

Each patient's influence is their part of the estimate's error, with their sample weight and a
correction for leverage already in it. Patients in one cluster err together, so

    variance = sum over independent units of (the sum of the unit's influences) ** 2 + added.

The sum of their cubes is its third cumulant, by which its interval allows for skewness.

Sums and differences carry the influences along, and other functions do so by the delta method.

An estimate may come from R cross-fittings, each with its own folds. Then

    value    = mean_r value_r
    variance = mean_r variance_r + the sample variance of value_r

The second term is the error that the choice of folds adds. This is the mean form of Chernozhukov et
al., "Double/debiased machine learning", Econometrics Journal 21, 2018, section 3.4, with R - 1 in
place of R as its divisor. It is conservative, because some of each repeat's noise averages out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Bools, Floats, Ints, without_noise
from fastcomp._runtime.evidence import CONFIDENCE, margins
from fastcomp._runtime.tolerances import ROUNDING, TINY


def unit_sums(terms: Floats, groups: Ints | None) -> Floats:
    """Return terms (..., n) summed within each cluster, if there are clusters."""
    if groups is None:
        return terms
    sums = [np.bincount(groups, row) for row in terms.reshape(-1, len(groups))]
    return np.reshape(sums, (*terms.shape[:-1], -1))


def pooled_third(thirds: Floats) -> Any:
    """Return the third cumulant of a mean over repeats, from each repeat's own (R, ...).

    It is nearly all a few patients', and their influence on that mean is the mean of their
    influences. So it is the cube roots that are averaged. Otherwise one patient who followed a rule
    in one repeat would make it seem more skewed than any sum can be.
    """
    return np.cbrt(thirds).mean(axis=0) ** 3


def clusters(cohort: Cohort) -> Ints | None:
    return cohort.groups if cohort.clustered else None


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates in an array of any shape. Each field has a leading axis of repeats, or of one."""

    repeats: Floats  # (R, ...): the value in each cross-fitting
    influences: Floats  # (R, ..., n)
    added: Floats  # (R, ...): variance that no influence carries, independent of any other's
    added_third: Floats  # (R, ...): likewise of the third cumulant
    is_event: Bools  # (R, ...): it is of an event, whose skewness `added` allows for instead
    groups: Ints | None = None  # (n,): each patient's cluster
    dof: float = np.inf

    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to this class

    @classmethod
    def of(
        cls, repeats: Floats, influences: Floats, added: Floats, groups: Ints | None, dof: float
    ) -> Estimate:
        """Return one whose influences carry all of its skewness."""
        none = np.zeros(repeats.shape)
        return cls(repeats, influences, added, none, none > 0, groups, dof)

    @classmethod
    def of_mean(cls, cohort: Cohort, values: Floats) -> Estimate:
        """Return the mean of a value (n,) that each patient has."""
        influences = cohort.influences(values[:, None]).T
        mean = np.array([cohort.mean(values)])
        return cls.of(mean, influences, np.zeros(1), clusters(cohort), cohort.dof)

    @classmethod
    def stack(cls, parts: Sequence[Estimate]) -> Estimate:
        """Return estimates of one shape along a new first axis."""
        fields = zip(*(part._arrays for part in parts), strict=True)
        return parts[0]._with(*(np.stack(np.broadcast_arrays(*x), axis=1) for x in fields))

    @classmethod
    def repeated(cls, parts: Sequence[Estimate]) -> Estimate:
        """Return the same estimate from all of these cross-fittings."""
        fields = zip(*(part._arrays for part in parts), strict=True)
        return parts[0]._with(*map(np.concatenate, fields))

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.repeats, self.influences, self.added, self.added_third, self.is_event

    def _with(self, *arrays: Any) -> Estimate:
        repeats, influences, added, third, is_event = arrays
        return Estimate(repeats, influences, added, third, is_event, self.groups, self.dof)

    @property
    def value(self) -> Any:
        return self.repeats.mean(axis=0)

    @property
    def _between(self) -> Floats:
        """Each repeat's part of the error that the folds add."""
        return (self.repeats - self.value) / np.sqrt(max(len(self.repeats) - 1, 1))

    @property
    def _within(self) -> Floats:
        terms = unit_sums(self.influences, self.groups)
        return np.einsum("...i,...i->...", terms, terms) + self.added

    @property
    def _third(self) -> Floats:
        terms = unit_sums(self.influences, self.groups)
        third = np.einsum("...i,...i,...i->...", terms, terms, terms) + self.added_third
        return third * ~self.is_event

    @property
    def skewness(self) -> Any:
        """That of the estimate, which is the patients' over the root of their number."""
        return pooled_third(self._third) / (self.error**3 + TINY)

    @property
    def variance(self) -> Any:
        variance = self._within.mean(axis=0) + np.sum(self._between**2, axis=0)
        return np.where(np.isinf(self.added).any(axis=0), np.inf, variance)

    @property
    def error(self) -> Any:
        """The standard error."""
        return np.sqrt(self.variance)

    @property
    def seed_error(self) -> Any:
        """How far other folds would move the value, as a standard deviation."""
        return np.sqrt(np.mean(self._between**2, axis=0))

    @property
    def covariance(self) -> Floats:
        """The covariance (m, m) of a vector of m estimates."""
        terms = unit_sums(self.influences, self.groups)
        covariance = np.mean(terms @ terms.swapaxes(1, 2), axis=0) + self._between.T @ self._between
        np.fill_diagonal(covariance, self.variance)
        return covariance

    @property
    def third_cumulants(self) -> Floats:
        """Each repeat's (R, m, m), for m estimates. Entry i, j has estimate i twice, and j once."""
        terms = unit_sums(self.influences, self.groups)
        added = self.added_third[..., None] * np.eye(terms.shape[1])
        return terms**2 @ terms.swapaxes(1, 2) + added

    def interval(self, level: float = CONFIDENCE) -> tuple[Any, Any]:
        """Return the ends of the Wald interval, lengthened towards any longer tail."""
        below, above = margins(level, self.dof, self.error, self.skewness)
        return self.value - below, self.value + above

    def row(self) -> tuple[float, ...]:
        """Return a single estimate, its standard error, and the ends of its 95% interval."""
        return tuple(map(float, (self.value, self.error, *self.interval())))

    def alone(self) -> Estimate:
        """Return it without its influences, which are large. It then counts as independent."""
        none = np.zeros((*self.repeats.shape, 0))
        return Estimate(
            self.repeats, none, self._within, self._third, self.is_event, None, self.dof
        )

    def by_cluster(self) -> Estimate:
        """Return it with each cluster's influence in place of its patients'."""
        return replace(self, influences=unit_sums(self.influences, self.groups), groups=None)

    def without_noise(self, scales: Floats) -> Estimate:
        """Return it alone, with zero for a value or a variance that is only rounding error."""
        value = without_noise(self.value, scales)[None]
        variance = without_noise(self.variance, ROUNDING * scales**2)[None]
        third = pooled_third(self._third) * (variance > 0)
        none = np.zeros((*value.shape, 0))
        return Estimate(value, none, variance, third, self.is_event[:1], None, self.dof)

    def __getitem__(self, index: Any) -> Estimate:
        own = (slice(None), *(index if isinstance(index, tuple) else (index,)))
        return self._with(*(array[own] for array in self._arrays))

    def weighted(self, weights: Floats) -> Estimate:
        """Return the weighted sum of the first of a vector of estimates."""
        used = np.flatnonzero(weights)  # for one without weight may have an infinite variance
        own, weights = self[used], weights[used]
        added = own.added @ weights**2, own.added_third @ weights**3
        is_event = own.is_event.all(axis=-1)
        return self._with(own.repeats @ weights, weights @ own.influences, *added, is_event)

    def _linear(self, value: Any, slope: Any) -> Estimate:
        """Return a function of it that has this value and slope, by the delta method."""
        slope = np.asarray(slope, dtype=float)
        repeats = value + slope * (self.repeats - self.value)
        influences = self.influences * slope[..., None]
        added = self.added * slope**2, self.added_third * slope**3
        return self._with(repeats, influences, *added, self.is_event | np.zeros(slope.shape, bool))

    def __add__(self, other: Any) -> Estimate:
        if not isinstance(other, Estimate):
            return replace(self, repeats=self.repeats + other)
        return self._with(*map(np.add, self._arrays, other._arrays))

    def __sub__(self, other: Any) -> Estimate:
        if not isinstance(other, Estimate):
            return self + -other
        repeats, influences = self.repeats - other.repeats, self.influences - other.influences
        added = self.added + other.added, self.added_third - other.added_third
        return self._with(repeats, influences, *added, self.is_event | other.is_event)

    def __mul__(self, other: Any) -> Estimate:
        if not isinstance(other, Estimate):
            return self._linear(self.value * other, other)
        return self * other.value + other._linear(0, self.value)

    __rmul__ = __mul__

    def __pow__(self, power: float) -> Estimate:
        return self._linear(self.value**power, power * self.value ** (power - 1))

    def __truediv__(self, other: Any) -> Estimate:
        return self * other**-1.0

    def log(self) -> Estimate:
        return self._linear(np.log(self.value), 1 / self.value)
