"""Where a column's values end, told without any patient's own value.

A model with curves follows each covariate within such bounds, which leave out any wild values. A
value beyond them is taken to be at the bound, which is called winsorising. Otherwise one wild value
would flatten its column's line, and a search would find a bend that restores it.
"""

from __future__ import annotations

import math
import sys

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

NO_BOUND = sys.float_info.max  # stands for infinity, which a saved file cannot hold
# A column's bulk leaves out this share of the patients at each end, and at least one. A value is
# wild if it is further outside the bulk than the bulk is wide, which in a large normal sample is
# 8.6 standard deviations from the mean. The rule is like Tukey's fences, and has no derivation.
_TAIL_SHARE = 0.002
_TAIL_OF_OTHERS = 0.02  # at most this share of those off the median, which nearly all may be on
_STEP = 0.5  # in standard deviations; a bound places the extreme no more closely than this


def without_wild(ordered: Floats) -> Floats:
    """Return the sorted values that are not wild."""
    n = len(ordered)
    n_others = np.count_nonzero(ordered != ordered[n // 2])
    n_outside = min(math.ceil(min(_TAIL_SHARE * n, _TAIL_OF_OTHERS * n_others)), (n - 1) // 2)
    low = ordered[n_outside]
    high = ordered[-1 - n_outside]
    # A whole number can be on the fence itself, and rounding must not put it outside.
    reach = (high - low) * (1 + ACCUMULATED_ROUNDING) if high > low else np.inf
    return ordered[ordered.searchsorted(low - reach) : ordered.searchsorted(high + reach, "right")]


def outer_bounds(ordered: Floats) -> tuple[float, float]:
    """Return two numbers that hold these sorted values between them.

    An extreme that a whole cell of patients share is its own bound. Any other is rounded outwards
    to a number of steps from the mean, so that units do not matter. A step spans at least two of a
    count's or a score's possible values, or the extreme could be told from it.
    """
    ends = ordered[[0, -1]]
    cell = min(SMALLEST_CELL, len(ordered))
    is_shared = ordered[[cell - 1, -cell]] == ends
    if not is_shared.all():
        centre = ordered.mean()
        spacings = np.diff(ordered)
        spacing = spacings[spacings >= ACCUMULATED_ROUNDING * spacings.max()].min()
        step = max(_STEP * ordered.std(), 2 * spacing)
        steps = np.ceil(np.abs(ends - centre) / step + ACCUMULATED_ROUNDING)
        ends = np.where(is_shared, ends, centre + [-step, step] * steps)
    return float(ends[0]), float(ends[1])


def covariate_limits(X: Floats, ignored: tuple[int, ...]) -> Floats:
    """Return the bounds (2, columns) of each column's values that are not wild.

    A gap is NaN. What fills it is a mean, which a wild value may have moved, so it does not count.
    """
    limits = np.tile([[-NO_BOUND], [NO_BOUND]], X.shape[1])
    for j, column in enumerate(X.T):
        ordered = np.sort(column[~np.isnan(column)])
        if len(ordered) and j not in ignored:  # a fold may have no value
            limits[:, j] = outer_bounds(without_wild(ordered))
    return limits
