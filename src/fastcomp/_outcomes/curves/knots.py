"""The variables that a search may bend, and their knots.

Every level of a categorical column is a variable, so that the first is not special. A knot lies
midway between two neighbouring values, so that no fitted patient is on it. The rules treat both
ends of a variable alike, so that its sign cannot tell.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.encoding import Encoder
from fastcomp._engine.curve_records import Bins
from fastcomp._outcomes.basis import CONSTANT, Designs
from fastcomp._outcomes.curves.terms import Reading, Variable
from fastcomp._runtime.arrays import Floats, Ints, row_blocks
from fastcomp._runtime.limits import check_search
from fastcomp._runtime.memo import memoised

# These have no derivation. The study "curves" in benches/heuristics.py varies them.
MOST_KNOTS = 24  # a step is then misplaced for at most 2% of the patients
_CLIPPED_SHARE = 0.002  # of the patients at each end, and at least one
_ROWS_IN_A_GLANCE = 200  # enough to tell which columns will need every knot


@dataclass(frozen=True)
class Grid:
    """The variables of some patients."""

    variables: tuple[Variable, ...]
    sources: Ints  # (m,): the user's column that each comes from
    # Those with a value further outside the clipped range than that range is wide.
    wild: tuple[int, ...]
    bins: Bins


def readings(encoder: Encoder) -> Iterator[tuple[int, Reading]]:
    """Yield each number, level and flag for gaps, after the position of the user's column."""
    for source, levels in enumerate(encoder.levels):
        own = encoder.own_features(source)
        features = tuple(range(own.start, own.stop))
        flag = int(own.stop) if source in encoder.flagged else None
        level_flag = None if levels is None else flag
        for feature in features:
            yield source, Reading((feature,), flag=level_flag)
        # One of two levels stands for both, unless a gap is a third case.
        if levels is not None and features and (len(levels) > 2 or flag is not None):
            yield source, Reading(features, is_first_level=True, flag=flag)
        if flag is not None:
            yield source, Reading((flag,))


def _boundaries(ordered: Floats) -> Ints:
    """Return how many of the sorted values lie below each knot.

    Those are the changes of value nearest to equally spaced quantiles, or all of them if they are
    few. Of two that are equally near, the one nearer to the median is taken.
    """
    n = len(ordered)
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    if len(changes) <= MOST_KNOTS:
        return changes
    # Whole numbers keep a tie exact.
    places = changes * (MOST_KNOTS + 1)
    targets = n * np.arange(1, MOST_KNOTS + 1)
    after = np.searchsorted(places, targets).clip(1, len(places) - 1)
    lean = (places[after] - targets) - (targets - places[after - 1])
    in_upper_half = 2 * targets > n * (MOST_KNOTS + 1)
    take_earlier = (lean > 0) | ((lean == 0) & in_upper_half)
    return np.unique(changes[after - take_earlier])


def _variable(reading: Reading, ordered: Floats) -> Variable | None:
    """Return the variable with these sorted values, or None if clipping leaves it constant."""
    n = len(ordered)
    low = ordered[0]
    high = ordered[-1]
    if ordered[ordered.searchsorted(high) - 1] != low:  # there are more than two values
        n_clipped = min(math.ceil(_CLIPPED_SHARE * n), (n - 1) // 2)
        low = ordered[n_clipped]
        high = ordered[-1 - n_clipped]
    clipped = ordered.clip(low, high)
    centre = clipped.mean()
    scale = clipped.std()
    if scale <= CONSTANT * abs(centre):
        return None
    two_valued = clipped[clipped.searchsorted(high) - 1] == low
    return Variable(reading, float(low), float(high), float(centre), float(scale), bool(two_valued))


def _is_wild(variable: Variable, ordered: Floats) -> bool:
    """Return whether some value is further outside the clipped range than that range is wide."""
    beyond = max(variable.low - ordered[0], ordered[-1] - variable.high)
    return bool(beyond > variable.high - variable.low) and not variable.two_valued


def check_size(cohort: Cohort) -> None:
    """Refuse a search that is too large, before any work is done on it."""
    encoder = cohort.schema.encoder
    variables = list(readings(encoder))
    glance = np.sort(cohort.X[:: 1 + len(cohort.X) // _ROWS_IN_A_GLANCE], axis=0)
    n_values = 1 + np.count_nonzero(glance[1:] != glance[:-1], axis=0)
    own_values = n_values[[reading.features[0] for _, reading in variables]]
    n_bins = int(own_values.clip(2, MOST_KNOTS + 1).sum())
    check_search(len(cohort.X), len(variables), n_bins, cohort.n_arms)


@memoised
def make_grid(designs: Designs, encoder: Encoder) -> Grid:
    """Return these patients' variables. Each patient counts once, whatever their sample weight."""
    X = designs.X
    candidates = list(readings(encoder))
    values = np.empty((len(candidates), len(X)))
    for rows in row_blocks(len(X)):
        block = X[rows]
        for j, (_, reading) in enumerate(candidates):
            values[j, rows] = reading(block)

    ranks = np.zeros(values.shape, dtype=np.uint8)
    knots = np.full((len(candidates), MOST_KNOTS), np.inf)
    variables: list[Variable] = []
    sources = []
    wild = []
    usual = []
    for raw, (source, reading) in zip(values, candidates, strict=True):
        ordered = np.sort(raw)
        variable = _variable(reading, ordered)
        if variable is None:
            continue
        j = len(variables)
        variables.append(variable)
        sources.append(source)
        if _is_wild(variable, ordered):
            wild.append(j)
        values[j] = variable.standardise(raw)
        ordered = variable.standardise(ordered)
        usual.append(ordered[len(ordered) // 2])  # a value that most patients have is the median
        below = _boundaries(ordered)
        knots[j, : len(below)] = (ordered[below - 1] + ordered[below]) / 2
        ranks[j] = np.sum(values[j] > knots[j, : len(below), None], axis=0, dtype=np.uint8)

    m = len(variables)
    bins = Bins(
        values=values[:m],
        ranks=ranks[:m],
        knots=knots[:m],
        starts=np.append(0, np.cumsum(np.isfinite(knots[:m]).sum(axis=1) + 1)),
        two_valued=np.array([variable.two_valued for variable in variables], dtype=bool),
        usual=np.array(usual),
    )
    return Grid(tuple(variables), np.array(sources, dtype=np.int64), tuple(wild), bins)
