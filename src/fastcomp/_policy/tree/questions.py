"""The questions that a tree may ask, as ordered columns for the search.

A missing value is tried on either side of each question. That is "missingness incorporated in
attributes" (Twala, Jones and Hand, Pattern Recognition Letters 29, 2008).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastcomp._data.encoding import Encoder
from fastcomp._engine.tree_records import MAX_BINS, bin_edges
from fastcomp._policy.tree.records import Question, usual_leaf
from fastcomp._runtime.arrays import Floats, Ints

_BINS = 32  # of a number, about 3% of the patients each; more would only slow the search
_FEW_LEVELS = 5  # up to this many, every way of parting them is tried


@dataclass(frozen=True)
class Scale:
    """Each patient's place on a line, and the question that cutting it at each edge would ask."""

    values: Floats
    edges: Floats
    questions: tuple[Question, ...]


def _tail_edges(values: Floats, smallest: int) -> Floats:
    """Return edges within the two outer bins, which cut off so many patients, then twice that..."""
    ordered = np.sort(values)
    edges = []
    count = smallest
    while count < len(ordered) / _BINS:
        edges += [ordered[count - 1], ordered[-1 - count]]
        count *= 2
    return np.array([edge for edge in edges if edge < ordered[-1]])


@dataclass(frozen=True)
class Scales:
    """Makes the scales of one column after another."""

    encoder: Encoder
    rewards: Floats  # (n, arms)
    mass: Floats  # (n,): the sample weights
    small_leaf: int | None  # the size of a leaf, if the user allows a smaller one than usual
    gaps_either_side: bool  # otherwise they go with the value that fills them, which is quicker

    def of(self, source: int, values: Floats) -> Iterator[Scale]:
        """Yield the scales of a column, from its values or ranks with NaN for gaps."""
        gaps = np.isnan(values)
        if gaps.all():
            return
        if self.encoder.levels[source]:
            yield from self._of_levels(source, values)
        else:
            yield from self._of_number(source, values)
        if gaps.any():
            yield Scale(gaps.astype(float), np.zeros(1), (Question(self.encoder.names[source]),))

    def _is_binary(self, source: int, recorded: Floats) -> bool:
        """Return whether these patients, and those of the fit, have only zeros and ones."""
        fitted = self.encoder.ranges[source] if self.encoder.ranges else None
        if fitted and (fitted.low, fitted.high, fitted.only_ends) != (0, 1, True):
            return False
        return bool(np.isin(recorded, (0, 1)).all())

    def _of_number(self, source: int, values: Floats) -> Iterator[Scale]:
        name = self.encoder.names[source]
        gaps = np.isnan(values)
        recorded = values[~gaps]
        edges = bin_edges(recorded, _BINS, self.mass[~gaps])
        if self.small_leaf:
            edges = np.union1d(edges, _tail_edges(recorded, self.small_leaf))
        binary = self._is_binary(source, recorded)
        # Where the gaps are put on the line, by the answer that they then give.
        places: dict[bool | None, float] = {None: self.encoder.fills[source] if gaps.any() else 0}
        if gaps.any() and self.gaps_either_side:
            places = {True: recorded.min(), False: recorded.max()}
        for answer, place in places.items():
            questions = tuple(Question(name, x, (), binary, answer) for x in edges.tolist())
            yield Scale(np.where(gaps, place, values), edges, questions)

    def _in_order(self, source: int, codes: Ints, order: Sequence[int], cuts: range) -> Scale:
        """Return the scale whose questions ask for the first so many levels of this order."""
        name = self.encoder.names[source]
        gap = len(self.encoder.levels[source] or ())
        places = np.zeros(gap + 1)
        places[list(order)] = np.arange(len(order))
        edges = []
        questions = []
        for size in cuts:
            levels = tuple(sorted(set(order[:size]) - {gap}))
            if levels and set(order[size:]) - {gap}:  # or else it only asks about gaps
                if_missing = gap in order[:size] if gap in order else None
                edges.append(size - 1.0)
                questions.append(Question(name, None, levels, if_missing=if_missing))
        return Scale(places[codes], np.array(edges), tuple(questions))

    def _orders(self, source: int, codes: Ints, present: list[int]) -> Iterator[list[int]]:
        """Yield the levels in their declared order, and in order of how much each arm helps."""
        if self.encoder.is_ordered(source):
            declared = [rank for rank in self.encoder.ranks_in_order(source) if rank in present]
            gap = [code for code in present if code not in declared]
            yield declared + gap
            if gap:
                yield gap + declared
        totals = np.bincount(codes, self.mass)[present]
        advantages = self.rewards.T - self.rewards.mean(axis=1)
        for advantage in advantages[1:] if len(advantages) == 2 else advantages:
            means = np.bincount(codes, advantage)[present] / totals
            yield [present[j] for j in np.argsort(means, kind="stable")]

    def _of_levels(self, source: int, ranks: Floats) -> Iterator[Scale]:
        """A gap counts as one more level. Levels that no patient has are left out.

        Many levels are taken one against the rest, and in a few orders.
        """
        gap = len(self.encoder.levels[source] or ())
        gaps = np.isnan(ranks)
        stand_in = gap if self.gaps_either_side or not gaps.any() else self.encoder.fills[source]
        codes = np.where(gaps, stand_in, ranks).astype(np.int64)
        present = np.flatnonzero(np.bincount(codes, self.mass)).tolist()
        counts, smallest = np.bincount(codes), self.small_leaf or usual_leaf(len(codes))
        few = len(set(present) - {gap}) <= _FEW_LEVELS
        largest = len(present) // 2 if few else 1
        for size in range(1, largest + 1):
            for chosen in itertools.combinations(present, size):
                is_new = 2 * size < len(present) or chosen[0] == present[0]
                if is_new and counts[list(chosen)].sum() >= smallest:
                    order = [*chosen, *(code for code in present if code not in chosen)]
                    yield self._in_order(source, codes, order, range(size, size + 1))
        if not few:
            step = math.ceil(len(present) / MAX_BINS)  # the search takes no more edges
            for order in self._orders(source, codes, present):
                yield self._in_order(source, codes, order, range(1, len(order), step))
