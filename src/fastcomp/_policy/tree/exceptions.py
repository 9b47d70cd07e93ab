"""What a tree gives a patient whose leaf names a barred arm."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints

# For each arm, the others in the order in which they take its place.
Substitutes = tuple[tuple[int, ...], ...]


def choose_substitutes(rewards: Floats, mass: Floats, allowed: Bools) -> Substitutes:
    """Rank the other arms by their mean reward (n, arms) among those who are barred from each.

    Where those patients cannot tell two arms apart, the ranking among all patients decides.
    """

    def mean_rewards(rows: Bools) -> Floats:
        cells = allowed & rows[:, None]
        totals = mass @ cells
        return np.sum(rewards * cells, axis=0) / np.where(totals > 0, totals, 1)

    overall = mean_rewards(np.ones(len(mass), dtype=bool))
    orders = (np.lexsort((-overall, -mean_rewards(~own))).tolist() for own in allowed.T)
    return tuple(tuple(x for x in order if x != arm) for arm, order in enumerate(orders))


def arms_given(substitutes: Substitutes, allowed: Bools) -> Ints:
    """Return the arm (n, arms) that each patient gets, if their leaf names each arm in turn."""
    orders = [np.array([arm, *others]) for arm, others in enumerate(substitutes)]
    return np.column_stack([order[allowed[:, order].argmax(axis=1)] for order in orders])
