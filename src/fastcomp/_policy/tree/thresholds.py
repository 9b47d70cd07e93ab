"""Thresholds that a person can read, and that mean the same however a column is stored."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.tolerances import TINY

_FIGURES = 15  # that a double always keeps
_MOST_PASSED = 20  # a threshold may move past one patient in so many, to reach a round number


def _stored_as(kind: type[np.floating], number: float) -> np.floating:
    with np.errstate(over="ignore"):
        return kind(number)


def as_typed(value: float) -> float:
    """Return the decimal that a value stands for. Single precision holds 1.2 as 1.2000000477."""
    single = _stored_as(np.float32, value)
    return float(str(single)) if float(single) == value else value


@functools.lru_cache(maxsize=64)  # a tree asks it of the same few, again and again
def in_single_precision(threshold: float) -> float:
    """Return the value of a patient who is on the threshold, if it is stored as a float32."""
    single = float(_stored_as(np.float32, threshold))
    return single if as_typed(single) == threshold else threshold


def round_numbers(number: float, low: float, high: float) -> Iterator[float]:
    """Numbers on either side of this one and between the ends, roundest first; and last itself."""
    power = math.ceil(math.log10(max(abs(low), abs(high), TINY)))
    if low < 0 < high:
        yield 0.0
    for exponent in range(power, power - _FIGURES, -1):
        for units in (10, 5):
            below = math.floor(number / (units * 10.0**exponent))
            pair = [float(f"{units * steps}e{exponent}") for steps in (below, below + 1)]
            yield from (x for x in sorted(pair, key=lambda x: abs(x - number)) if low < x < high)
    yield number


def _is_rounded(value: float, number: float) -> bool:
    """Return whether a value differs from a number only by the error of storing or computing it."""
    if value == number or value.is_integer():
        return False
    stored = [float(_stored_as(kind, number)) for kind in (np.float16, np.float32)]
    return value in stored or float(f"{value:.{_FIGURES}g}") == number


def _clear_of_values(number: float, ordered: Floats) -> float | None:
    """Return a threshold that parts the sorted values as this one does, and looks like none.

    Otherwise a reader would see a patient on it, and a program would find them to one side.
    """
    above = int(np.searchsorted(ordered, max(number, in_single_precision(number)), "right"))
    if not 0 < above < len(ordered):
        return None
    low, high = ordered[above - 1 : above + 1].tolist()
    between = (x for x in round_numbers((low + high) / 2, low, high) if low < x < high)
    for threshold in itertools.chain([number], between):
        if not (_is_rounded(low, threshold) or _is_rounded(high, threshold)):
            return threshold
    return None


def readable_thresholds(threshold: float, ordered: Floats) -> Iterator[float]:
    """Yield thresholds near this one among the sorted values, roundest first."""
    above = int(np.searchsorted(ordered, threshold, "right"))
    # Those on the median do not count, for they may be nearly everyone.
    reach = int(np.count_nonzero(ordered != ordered[len(ordered) // 2])) // _MOST_PASSED
    low = float(ordered[max(above - 1 - reach, 0)])
    high = float(ordered[min(above + reach, len(ordered) - 1)])
    if not low.is_integer():
        low = as_typed(low)
    if not high.is_integer():
        high = as_typed(high)
    for number in round_numbers(threshold, math.nextafter(low, -math.inf), high):
        if (clear := _clear_of_values(number, ordered)) is not None:
            yield clear
