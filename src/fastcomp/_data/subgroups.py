"""Split patients by one of the user's columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

_MISSING = "(missing)"
_FEW_VALUES = 6  # a number with no more values than this is a grade or a code
_SLIVER = 1 / 6  # of the patients: half of what a third should have
_FEWEST_FIGURES = 3
_MOST_FIGURES = 17  # they tell any two floats apart


class Split(NamedTuple):
    """The subgroups of one column. No patient is in two of them."""

    column: str
    subgroups: dict[str, Bools]  # each one's patients, by its label


def _text(value: float, figures: int) -> str:
    """Return a number to this many figures, or with all its whole digits if those are more."""
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value + 0.0:.{max(figures, whole_digits)}g}"


def _figures_needed(values: Floats) -> int:
    """Return how many figures tell these values apart."""
    distinct = np.unique(values)
    for figures in range(_FEWEST_FIGURES, _MOST_FIGURES):
        if len({_text(value, figures) for value in distinct}) == len(distinct):
            return figures
    return _MOST_FIGURES


def _tertiles(values: Floats, weights: Floats) -> Floats:
    """Return the cuts that come nearest to making thirds. Each is the last value of its part.

    Equal values stay together, so a value that many share may be a part by itself. A sliver in
    the middle then joins its smaller neighbour, and so does a handful of patients at either end.
    """
    distinct, places = np.unique(values, return_inverse=True)
    shares_below = np.cumsum(np.bincount(places, weights))[:-1] / weights.sum()
    cuts = []
    for target in (1 / 3, 2 / 3):
        distances = np.abs(shares_below - target)
        nearest = np.flatnonzero(distances <= distances.min() + ACCUMULATED_ROUNDING)
        cuts.append(nearest[0])
    first, last = cuts
    below, above = shares_below[first], 1 - shares_below[last]
    if 1 - below - above < _SLIVER:
        cuts = [first if below >= above else last]
    elif min(fewer := (np.sum(places <= first), np.sum(places > last))) < 2 * SMALLEST_CELL:
        cuts = [last if fewer[0] < fewer[1] else first]
    return distinct[cuts]


def _by_number(values: Floats, weights: Floats) -> dict[str, Bools]:
    """Split by a number's few values, or else into thirds of the patients who have a weight."""
    counted = weights > 0
    distinct = np.unique(values[counted])
    if len(distinct) <= _FEW_VALUES:
        figures = _figures_needed(distinct)
        return {_text(value, figures): values == value for value in distinct}
    cuts = _tertiles(values[counted], weights[counted])
    figures = _figures_needed(np.append(cuts, distinct[[0, -1]]))
    parts = np.searchsorted(cuts, values)
    thirds = {}
    for part in range(len(cuts) + 1):
        own = values[counted & (parts == part)]
        low, high = _text(own.min(), figures), _text(own.max(), figures)
        thirds[low if low == high else f"{low} to {high}"] = parts == part
    return thirds


def split_by(cohort: Cohort, source: int, among: Bools | None = None) -> Split:
    """Split by a column's levels, or by a number's thirds. Its gaps are a subgroup of their own.

    The thirds are those of the patients in `among`, and a subgroup with none of them is left out.
    """
    encoder = cohort.schema.encoder
    if among is None:
        among = np.ones(len(cohort.X), dtype=bool)
    values = encoder.column(cohort.X, source)
    gaps = cohort.missing(source)
    levels = encoder.levels[source]
    if levels:
        recorded = {str(levels[rank]): values == rank for rank in encoder.ranks_in_order(source)}
    elif source in encoder.yes_no and encoder.kinds[source] != "bool":
        recorded = {"no": values == 0, "yes": values == 1}
    elif encoder.kinds and encoder.kinds[source] == "bool":
        recorded = {"False": values == 0, "True": values == 1}
    else:
        recorded = _by_number(values, cohort.sample_weights * (among & ~gaps))
    subgroups = {label: rows & ~gaps for label, rows in recorded.items()}
    of_gaps = _MISSING
    while of_gaps in subgroups:  # a level may be spelled like that
        of_gaps = f"({of_gaps})"
    subgroups[of_gaps] = gaps
    present = {label: rows for label, rows in subgroups.items() if (rows & among).any()}
    return Split(encoder.names[source], present)
