"""The weighted least squares in which a search tries terms, without fitting the regression again.

It is the regression's next step of iteratively reweighted least squares, with its priors. Patient i
has the working weight w_i and the weighted residual r_i. The model's columns are kept as axes Z
that are orthonormal under those weights, once the priors are counted. For a new column t,

    score     U = sum(t * r)
    variance  I = sum(w * t ** 2) - |Z' (w * t)| ** 2

and U ** 2 / I is Rao's score statistic, which is about the fall in deviance that t would bring.
Adding t is one step of Gram-Schmidt.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.curve_records import Bins, atom_values
from fastcomp._runtime.arrays import Bools, Floats, Ints, row_blocks
from fastcomp._runtime.constants import SPANNED_CURVE
from fastcomp._runtime.tolerances import TINY

# Of a new axis's information. With less, the model already has that column, and the term would only
# loosen its prior.
_LEAST_FROM_DATA = 0.01
# The priors weigh against the data by the regression's dispersion. Once terms leave only this share
# of it, those weights are too far out to score more terms by. It is a round number.
_STALE_DISPERSION = 0.1


class Factor(NamedTuple):
    """An atom of one of a grid's variables."""

    variable: int
    kind: str
    knot: float = 0.0

    def values(self, bins: Bins, rows: slice) -> Floats:
        """Return its values for these patients."""
        return atom_values(self.kind, self.knot, bins.values[self.variable, rows])


class Candidate(NamedTuple):
    """A term that a search may add."""

    factors: tuple[Factor, ...]  # in the order of their variables
    arm_set: int  # zero is that of all the arms

    def for_all_arms(self) -> Candidate:
        return self._replace(arm_set=0)

    def values(self, bins: Bins, rows: slice = slice(None)) -> Floats:
        """Return its values for these patients, whatever their arms."""
        first, *others = (factor.values(bins, rows) for factor in self.factors)
        return math.prod(others, start=first)


@dataclass(frozen=True)
class Linearised:
    """A fitted regression, as weighted least squares. Everything is over its dispersion."""

    design: Floats  # (n, q)
    roots: Floats  # (arms, q, axes): a patient's row of the design, times their arm's, gives Z
    term_roots: Floats  # (T, axes): from the axes' coefficients to those of its terms
    weights: Floats  # (n,)
    weighted_response: Floats  # (n,): the weights times the working response, less any offset
    inflation: float  # the noise's variance over the residuals'
    dispersed: bool  # whether its dispersion was estimated
    is_exact: bool  # the weights do not depend on the fit, as under the identity link
    # Patients were sampled by this outcome. A stretch may then hold many cases and by chance no
    # control, and no test would see that. So patients are counted by their sample weights.
    is_oversampled: bool


class Shortlist(NamedTuple):
    """Some candidates' sums, from which each can be scored exactly."""

    scores: Floats  # (c,): U
    squares: Floats  # (c,): sum(w * t ** 2)
    overlaps: Floats  # (c, axes): Z' (w * t)
    gram: Floats  # (c, c): t' (w * t), less what the axes explain
    counts: Ints  # (c,): the patients for whom each is not zero, or their weights' worth if less

    @property
    def variances(self) -> Floats:
        """Each candidate's I."""
        return np.maximum(np.diag(self.gram), 0) + SPANNED_CURVE * self.squares + TINY

    @property
    def statistics(self) -> Floats:
        """Each candidate's U ** 2 / I."""
        return self.scores**2 / self.variances

    def given(self, others: Ints) -> Floats:
        """Return each candidate's statistic, were another one of them added first."""
        covariances = self.gram[np.arange(len(others)), others]
        slopes = covariances / self.variances[others]
        left = np.maximum(self.variances - slopes * covariances, SPANNED_CURVE * self.squares)
        return (self.scores - slopes * self.scores[others]) ** 2 / (left + TINY)

    def beside(self, j: int) -> Shortlist:
        """Return the sums once the j-th candidate has been added."""
        norm = np.sqrt(self.variances[j])
        along_axis = self.gram[j] / norm
        return self._replace(
            scores=self.scores - self.scores[j] / norm * along_axis,
            overlaps=np.column_stack([self.overlaps, along_axis]),
            gram=self.gram - np.outer(along_axis, along_axis),
        )


class Axis(NamedTuple):
    """What a candidate would add to the model."""

    values: Floats  # (n,)
    coefficient: float  # U / sqrt(I)
    overlap: Floats  # Z' (w * t)
    variance: float  # I


class WorkingModel:
    """A linearised regression, and the terms that have been added to it since."""

    def __init__(self, fit: Linearised, cohort: Cohort, bins: Bins, arm_sets: Floats) -> None:
        self.fit = fit
        self.cohort = cohort
        self.bins = bins
        self.arm_sets = arm_sets
        received = cohort.arms == np.arange(cohort.n_arms)[:, None]
        by_arm = (received * fit.weighted_response) @ fit.design
        self.added = np.zeros((0, len(cohort.arms)))  # the axes of the terms that were added
        self.coefficients = np.tensordot(by_arm, fit.roots, 2)  # of all the axes
        self.term_roots = fit.term_roots
        self.residuals = fit.weighted_response - fit.weights * self._combination(self.coefficients)

    @property
    def dispersion(self) -> float:
        """What is left of the regression's dispersion, as a share of it."""
        if not self.fit.dispersed:
            return 1.0
        ratio = self.residuals @ self.residuals / self.fit.weights.sum()
        return max(float(ratio * self.fit.inflation), _STALE_DISPERSION)

    @property
    def is_stale(self) -> bool:
        """Whether the added terms have changed so much that the regression must be fitted again."""
        return not self.fit.is_exact or self.dispersion == _STALE_DISPERSION

    def _combination(self, vector: Floats) -> Floats:
        """Return Z times a vector, as a column (n,)."""
        n_fitted = self.fit.roots.shape[2]
        column = vector[n_fitted:] @ self.added
        for arm, root in enumerate(self.fit.roots):
            column += (self.fit.design @ (root @ vector[:n_fitted])) * (self.cohort.arms == arm)
        return column

    @cached_property
    def _in_set(self) -> Bools:
        """Whether each set of arms holds each patient's, as (sets, n)."""
        return (self.arm_sets > 0).take(self.cohort.arms, axis=1)

    def _blocks(self, candidates: Sequence[Candidate]) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of patients, and the candidates' columns (c, rows) for them."""
        for rows in row_blocks(len(self.residuals)):
            in_set = self._in_set[:, rows]
            columns = np.empty((len(candidates), in_set.shape[1]))
            for column, candidate in zip(columns, candidates, strict=True):
                np.multiply(candidate.values(self.bins, rows), in_set[candidate.arm_set], column)
            yield rows, columns

    def shortlist(self, candidates: Sequence[Candidate]) -> Shortlist:
        """Return these candidates' sums, from one pass over the patients."""
        n_arms, q, _ = self.fit.roots.shape
        size = len(candidates)
        sets = [candidate.arm_set for candidate in candidates]
        scores = np.zeros(size)
        counts = np.zeros(size, dtype=np.int64)
        shares = np.zeros(size)
        gram = np.zeros((size, size))
        with_design = np.zeros((size, n_arms, q))
        with_added = np.zeros((size, len(self.added)))
        for rows, columns in self._blocks(candidates):
            scores += columns @ self.residuals[rows]
            counts += np.count_nonzero(columns, axis=1)
            if self.fit.is_oversampled:
                shares += (columns != 0) @ self.cohort.shares[rows]
            root_weights = np.sqrt(self.fit.weights[rows])
            columns *= root_weights
            gram += columns @ columns.T
            columns *= root_weights
            with_added += columns @ self.added[:, rows].T
            for arm, in_set in enumerate(self.arm_sets.T[:, sets] > 0):
                members = np.flatnonzero(self.cohort.arms[rows] == arm)
                design = self.fit.design[rows].take(members, axis=0)
                with_design[in_set, arm] += columns[in_set].take(members, axis=1) @ design
        if self.fit.is_oversampled:
            kish = shares / (self.cohort.shares @ self.cohort.shares)
            counts = np.minimum(counts, kish.round().astype(np.int64))
        overlaps = np.hstack([np.tensordot(with_design, self.fit.roots, 2), with_added])
        return Shortlist(scores, np.diag(gram), overlaps, gram - overlaps @ overlaps.T, counts)

    def new_axis(self, candidate: Candidate, sums: Shortlist, j: int) -> Axis:
        """Return the axis that a candidate would add, which is the j-th of these sums."""
        overlap, variance = sums.overlaps[j], sums.variances[j]
        column = candidate.values(self.bins) * self._in_set[candidate.arm_set]
        values = (column - self._combination(overlap)) / np.sqrt(variance)
        return Axis(values, sums.scores[j] / np.sqrt(variance), overlap, variance)

    def lacks(self, axis: Axis) -> bool:
        """Return whether an axis is new to the model."""
        return bool(axis.values**2 @ self.fit.weights >= _LEAST_FROM_DATA)

    def robust_statistic(self, axis: Axis) -> float:
        """Return the evidence for a new axis, without the model's variance or independent rows.

        Its coefficient gets the jackknife's variance, which leaves out one group or patient at a
        time (MacKinnon, Nielsen and Webb, Journal of Applied Econometrics 38, 2023). So if one unit
        alone makes the coefficient, its t statistic is about one.

        With g_j the units' shares of the information, t has sum(g) ** 2 / sum(g ** 2) - 1 degrees
        of freedom, which is after the effective number of clusters of Carter, Schnepel and
        Steigerwald (Review of Economics and Statistics 99, 2017). The result is the deviance that
        goes with that t in a normal model, dof * log(1 + t ** 2 / dof).
        """
        if not self.lacks(axis):
            return 0.0
        coefficient = axis.coefficient
        scores = axis.values * self.residuals
        shares = axis.values**2 * self.fit.weights
        if self.cohort.groups is not None:
            scores, shares = self.cohort.unit_totals(np.column_stack([scores, shares])).T
        changes = (coefficient * shares - scores) / np.maximum(1 - shares, SPANNED_CURVE)
        t_squared = coefficient**2 / (changes @ changes + SPANNED_CURVE * coefficient**2)
        dof = shares.sum() ** 2 / (shares @ shares + TINY) - 1
        return float(dof * np.log1p(t_squared / dof)) if dof > 0 else 0.0

    def term_estimates(self) -> tuple[Floats, Floats]:
        """Return the coefficients (T,) of all its terms, and their covariance (T, T)."""
        roots = self.term_roots
        return roots @ self.coefficients, self.dispersion * roots @ roots.T

    def add(self, axis: Axis) -> None:
        """Add an axis. No array changes in place, so a shallow copy of the model is unaffected."""
        along_axis = np.append(-self.term_roots @ axis.overlap, 1) / np.sqrt(axis.variance)
        with_row = np.vstack([self.term_roots, np.zeros(len(axis.overlap))])
        self.term_roots = np.column_stack([with_row, along_axis])
        self.added = np.vstack([self.added, axis.values])
        self.coefficients = np.append(self.coefficients, axis.coefficient)
        self.residuals = self.residuals - axis.coefficient * self.fit.weights * axis.values
