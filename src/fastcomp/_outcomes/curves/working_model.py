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
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.curve_records import Bins, atom_values
from fastcomp._runtime.arrays import Floats, Ints, pick, row_blocks
from fastcomp._runtime.constants import SPANNED_CURVE
from fastcomp._runtime.tolerances import TINY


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
    arm_set: int

    def values(self, bins: Bins, rows: slice = slice(None)) -> Floats:
        """Return its values for these patients, whatever their arms."""
        first, *others = (factor.values(bins, rows) for factor in self.factors)
        return math.prod(others, start=first)


@dataclass(frozen=True)
class Linearised:
    """A fitted regression, as weighted least squares. Everything is over its dispersion."""

    design: Floats  # (n, q)
    roots: Floats  # (arms, q, axes): a patient's row of the design, times their arm's, gives Z
    weights: Floats  # (n,)
    weighted_response: Floats  # (n,): the weights times the working response, less any offset
    inflation: float  # the noise's variance over the residuals'
    least_dispersion: float | None  # relative to its own; None if that is not estimated
    is_exact: bool  # the weights do not depend on the fit, as under the identity link


class Shortlist(NamedTuple):
    """Some candidates' sums, from which each can be scored exactly."""

    scores: Floats  # (c,): U
    squares: Floats  # (c,): sum(w * t ** 2)
    overlaps: Floats  # (c, axes): Z' (w * t)
    gram: Floats  # (c, c): t' (w * t), less what the axes explain
    counts: Ints  # (c,): the patients for whom each is not zero


class WorkingModel:
    """A linearised regression, and the terms that have been added to it since."""

    def __init__(self, fit: Linearised, cohort: Cohort, bins: Bins, arm_sets: Floats) -> None:
        self.fit = fit
        self.cohort = cohort
        self.bins = bins
        self.arm_sets = arm_sets
        self.added: list[Floats] = []  # the terms' axes, each (n,)
        overlap = self._overlap(fit.weighted_response)
        self.residuals = fit.weighted_response - fit.weights * self._combination(overlap)

    @property
    def dispersion(self) -> float:
        """What is left of the regression's dispersion, as a share of it."""
        if self.fit.least_dispersion is None:
            return 1.0
        ratio = self.residuals @ self.residuals / self.fit.weights.sum()
        return max(float(ratio * self.fit.inflation), self.fit.least_dispersion)

    def _overlap(self, weighted: Floats) -> Floats:
        """Return Z' times a weighted column (n,)."""
        received = self.cohort.arms == np.arange(self.cohort.n_arms)[:, None]
        by_arm = (received * weighted) @ self.fit.design
        of_design = np.tensordot(by_arm, self.fit.roots, 2)
        return np.append(of_design, [axis @ weighted for axis in self.added])

    def _combination(self, overlap: Floats) -> Floats:
        """Return Z times a vector, as a column (n,)."""
        of_design, of_added = np.split(overlap, [self.fit.roots.shape[2]])
        by_arm = (self.fit.roots @ of_design) @ self.fit.design.T
        column = pick(by_arm.T, self.cohort.arms)
        for coefficient, axis in zip(of_added, self.added, strict=True):
            column += coefficient * axis
        return column

    def column(self, candidate: Candidate) -> Floats:
        """Return a candidate's values (n,) in the arms that the patients received."""
        return candidate.values(self.bins) * self.arm_sets[candidate.arm_set][self.cohort.arms]

    def _blocks(self, candidates: Sequence[Candidate]) -> Iterator[tuple[slice, Floats]]:
        """Yield each block of patients, and the candidates' columns (c, rows) for them."""
        for rows in row_blocks(len(self.residuals)):
            in_set = self.arm_sets[:, self.cohort.arms[rows]]
            columns = np.empty((len(candidates), in_set.shape[1]))
            for column, candidate in zip(columns, candidates, strict=True):
                np.multiply(candidate.values(self.bins, rows), in_set[candidate.arm_set], column)
            yield rows, columns

    def shortlist(self, candidates: Sequence[Candidate]) -> Shortlist:
        """Return these candidates' sums, from one pass over the patients."""
        n_arms, q, _ = self.fit.roots.shape
        size = len(candidates)
        scores = np.zeros(size)
        counts = np.zeros(size, dtype=np.int64)
        gram = np.zeros((size, size))
        with_design = np.zeros((size, n_arms, q))
        with_added = np.zeros((size, len(self.added)))
        for rows, columns in self._blocks(candidates):
            weighted = columns * self.fit.weights[rows]
            scores += columns @ self.residuals[rows]
            counts += [np.count_nonzero(column) for column in columns]
            gram += weighted @ columns.T
            for arm in range(n_arms):
                members = np.flatnonzero(self.cohort.arms[rows] == arm)
                design = self.fit.design[rows].take(members, axis=0)
                with_design[:, arm] += weighted.take(members, axis=1) @ design
            if self.added:
                with_added += weighted @ np.array([axis[rows] for axis in self.added]).T
        overlaps = np.hstack([np.tensordot(with_design, self.fit.roots, 2), with_added])
        return Shortlist(scores, np.diag(gram), overlaps, gram - overlaps @ overlaps.T, counts)

    def new_axis(self, candidate: Candidate, overlap: Floats, variance: float) -> Floats:
        """Return the axis (n,) that a candidate would add, from its Z' (w * t) and its I."""
        return (self.column(candidate) - self._combination(overlap)) / np.sqrt(variance)

    def robust_statistic(self, axis: Floats, coefficient: float) -> float:
        """Return the evidence for a new axis, without the model's variance or independent rows.

        Its coefficient is U / sqrt(I). That gets the jackknife's variance, which leaves out one
        group or patient at a time (MacKinnon, Nielsen and Webb, Journal of Applied Econometrics 38,
        2023). So if one unit alone makes the coefficient, its t statistic is about one.

        With g_j the units' shares of the information, t has sum(g) ** 2 / sum(g ** 2) - 1 degrees
        of freedom, which is after the effective number of clusters of Carter, Schnepel and
        Steigerwald (Review of Economics and Statistics 99, 2017). The result is the deviance that
        goes with that t in a normal model, dof * log(1 + t ** 2 / dof).
        """
        scores = axis * self.residuals
        shares = axis * axis * self.fit.weights
        if self.cohort.groups is not None:
            scores = np.bincount(self.cohort.groups, scores)
            shares = np.bincount(self.cohort.groups, shares)
        changes = (coefficient * shares - scores) / np.maximum(1 - shares, SPANNED_CURVE)
        t_squared = coefficient**2 / (changes @ changes + SPANNED_CURVE * coefficient**2)
        dof = shares.sum() ** 2 / (shares @ shares + TINY) - 1
        return float(dof * np.log1p(t_squared / dof)) if dof > 0 else 0.0

    def add(self, axis: Floats, coefficient: float) -> None:
        """Add an axis to the model."""
        self.added.append(axis)
        self.residuals -= coefficient * self.fit.weights * axis
