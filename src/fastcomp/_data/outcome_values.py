"""What kind of values an outcome has: fixed by the arm, one of two, or a rare event."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.limits import SMALLEST_CELL


def fixed_values(outcome: Floats, arms: Ints) -> Floats | None:
    """Each arm's value, if all of its patients have the same."""
    values = np.zeros(arms.max() + 1)
    values[arms] = outcome
    return values if np.abs(values[arms] - outcome).max() <= 1e-13 * np.abs(values).max() else None


def two_values(y: Floats) -> tuple[float, float] | None:
    """Return the value without the event and the one with it, or None if there are more values.

    The event is the value further from zero, and of -1 and 1 it is 1.
    """
    low = float(y.min())
    high = float(y.max())
    if not ((y == low) | (y == high)).all():
        return None
    return (high, low) if abs(low) > abs(high) else (low, high)


def rare_events(outcome: Floats, arms: Ints) -> Bools | None:
    """Who had the event, if the outcome has two values or is nearly always the same.

    One that the arm fixes, such as a list price, has no events.
    """
    glance = np.sort(outcome[:: 1 + len(outcome) // 256])
    distinct = np.count_nonzero(glance[1:] != glance[:-1]) + 1
    if distinct > 2 + len(glance) // 4:
        return None
    if fixed_values(outcome, arms) is not None:
        return None
    values, counts = np.unique(outcome, return_counts=True)
    usual = len(values) == 2 or counts.max() > 0.9 * len(outcome)
    return outcome != values[counts.argmax()] if usual else None


def natural_limits(outcome: Floats) -> tuple[float, float]:
    """Return what an outcome's mean cannot be below or above, without giving away an extreme.

    An extreme that many patients share is a floor or a ceiling. Otherwise only zero can be one.
    """
    low, high = float(outcome.min()), float(outcome.max())
    if two_values(outcome):
        return low, high
    if np.count_nonzero(outcome == low) < SMALLEST_CELL:
        low = 0 if low >= 0 else -np.inf
    if np.count_nonzero(outcome == high) < SMALLEST_CELL:
        high = 0 if high <= 0 else np.inf
    return low, high
