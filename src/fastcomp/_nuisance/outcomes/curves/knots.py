"""The variables that a search may bend, and their knots.

Every level of a categorical column is a variable, so that the first is not special. A knot is a
round number near the middle of two neighbouring values, so that no fitted patient is on it, and
neither value can be worked out from it. The rules treat both ends of a variable alike, so that its
sign cannot tell.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import Encoder
from fastcomp._data.extremes import outer_bounds
from fastcomp._data.size import Size
from fastcomp._engine.curve_records import Bins
from fastcomp._nuisance.outcomes.basis import CONSTANT
from fastcomp._nuisance.outcomes.curves.terms import FeatureSource, Variable
from fastcomp._runtime.arrays import Floats, Ints, capped_masses, row_blocks
from fastcomp._runtime.limits import SMALLEST_CELL, check_search
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, ROUNDING, SINGLE_ROUNDING

# It has no derivation. The study "curves-bins" in benches/studies varies it.
_BINS = 24  # a step is then misplaced for about 2% of the patients at most


@dataclass(frozen=True)
class Grid:
    """The variables of some patients."""

    variables: tuple[Variable, ...]
    sources: Ints  # (m,): the user's column that each comes from
    knots: tuple[Floats, ...]  # each variable's, standardised
    medians: Floats  # (m,), standardised

    @cached_property
    def n_atoms(self) -> int:
        """The number of steps, lines and hinges of all the variables."""
        pairs = zip(self.variables, self.knots, strict=True)
        return sum(2 if variable.two_valued else 4 * len(own) + 1 for variable, own in pairs)

    def cut(self, X: Floats) -> Bins:
        """Return these patients' variables and bins. They are as large as X, so are not kept."""
        values = np.empty((len(self.variables), len(X)))
        ranks = np.empty(values.shape, dtype=np.uint8)
        for rows in row_blocks(len(X)):
            for j, (variable, own) in enumerate(zip(self.variables, self.knots, strict=True)):
                values[j, rows] = variable.standardise(variable.reading(X[rows]))
                np.sum(values[j, rows] > own[:, None], axis=0, dtype=np.uint8, out=ranks[j, rows])
        knots = np.full((len(values), _BINS), np.inf)
        for padded, own in zip(knots, self.knots, strict=True):
            padded[: len(own)] = own
        return Bins(
            values=values,
            ranks=ranks,
            knots=knots,
            starts=np.cumsum([0, *(len(own) + 1 for own in self.knots)], dtype=np.int64),
            two_valued=np.array([variable.two_valued for variable in self.variables]),
            usual=self.medians,  # a value that most patients have is the median
        )


def readings(encoder: Encoder) -> Iterator[tuple[int, FeatureSource]]:
    """Yield each number, level and flag for gaps, after the position of the user's column."""
    for source, levels in enumerate(encoder.levels):
        own = encoder.own_features(source)
        features = tuple(range(own.start, own.stop))
        has_flag = source in encoder.flagged and own.stop not in encoder.ignored
        flag = int(own.stop) if has_flag else None
        used = [feature for feature in features if feature not in encoder.ignored]
        level_flag = None if levels is None else flag
        for feature in used:
            yield source, FeatureSource((feature,), flag=level_flag)
        # One of two levels stands for both, unless a gap is a third case.
        if levels and used and len(used) == len(features) and (len(levels) > 2 or has_flag):
            yield source, FeatureSource(features, is_first_level=True, flag=flag)
        if flag is not None:
            yield source, FeatureSource((flag,))


def _boundaries(ordered: Floats, least_gap: float) -> Ints:
    """Return how many of the sorted values lie below each knot.

    Those are the changes of value nearest to equally spaced quantiles, or all of them if they are
    few. No value counts for more than one bin. Of two that are equally near, the one nearer to the
    median is taken, or both if they are on either side of it. So there are at most `_BINS` knots.
    """
    n = len(ordered)
    changes = np.flatnonzero(np.diff(ordered) > least_gap) + 1
    changes = changes[np.minimum(changes, n - changes) >= SMALLEST_CELL]
    if len(changes) <= _BINS:
        return changes
    counts = np.diff(changes, prepend=0, append=n)
    below = np.cumsum(np.floor(capped_masses(counts.astype(float), _BINS)))
    places, n = below[:-1] * _BINS, below[-1]  # whole numbers keep a tie exact
    quantiles = np.arange(1, _BINS)
    later = np.searchsorted(places, n * quantiles).clip(1, len(places) - 1)
    lean = places[later] + places[later - 1] - 2 * n * quantiles
    take_earlier = (lean > 0) | ((lean == 0) & (2 * quantiles >= _BINS))
    take_later = (lean < 0) | ((lean == 0) & (2 * quantiles <= _BINS))
    return changes[np.union1d(later[take_earlier] - 1, later[take_later])]


def _variable(reading: FeatureSource, ordered: Floats) -> Variable | None:
    """Return the variable with these sorted values, or None if it is constant."""
    centre = float(ordered.mean())
    scale = float(ordered.std())
    if scale <= CONSTANT * abs(centre):
        return None
    two_valued = bool(ordered[ordered.searchsorted(ordered[-1]) - 1] == ordered[0])
    return Variable(reading, *outer_bounds(ordered), centre, scale, two_valued)


def round_between(below: Floats, above: Floats) -> Floats:
    """Return a multiple of a large power of two in the middle half of each interval."""
    units = np.exp2(np.floor(np.log2((above - below) / 2) + SINGLE_ROUNDING))
    return units * np.round((below + above) / 2 / units * (1 + ROUNDING))


def check_size(size: Size) -> None:
    """Refuse a search that is too large."""
    n_bins = int(np.clip(size.n_values, 2, _BINS).sum())
    check_search(size.patients, len(size.n_values), n_bins, size.arms)


def make_grid(cohort: Cohort) -> Grid:
    """Return these patients' variables. Each patient counts once, whatever their sample weight."""
    variables: list[Variable] = []
    sources = []
    knots = []
    medians = []
    for source, reading in readings(cohort.schema.encoder):
        ordered = np.sort(reading(cohort.X))
        variable = _variable(reading, ordered)
        if variable is None:
            continue
        # Values that differ only by rounding are one value.
        least_gap = ACCUMULATED_ROUNDING * variable.scale
        below = _boundaries(ordered, least_gap)
        if not len(below):
            continue
        variables.append(variable)
        sources.append(source)
        knots.append(round_between(*variable.standardise(ordered[[below - 1, below]])))
        medians.append(variable.standardise(ordered[len(ordered) // 2]))
    return Grid(tuple(variables), np.array(sources), tuple(knots), np.array(medians))
