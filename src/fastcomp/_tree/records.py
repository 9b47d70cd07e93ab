"""A fitted tree's whole state. No patient rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._data.encoding import Encoder
from fastcomp._runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Question:
    """About one of the user's columns, whose gaps are filled as the rule fills them. With neither
    a threshold nor levels, it asks whether the value was recorded."""

    column: str
    threshold: float | None = None  # is the value at most this?
    levels: tuple[int, ...] = ()  # is its level's rank one of these?
    binary: bool = False  # for wording: the column holds only zeros and ones

    def answers(self, encoder: Encoder, X: Floats) -> Bools:
        source = encoder.names.index(self.column)
        if self.threshold is not None:
            return encoder.column(X, source) <= self.threshold
        if self.levels:
            return np.isin(encoder.column(X, source), self.levels)
        return ~encoder.gaps(X, source)


@dataclass(frozen=True)
class Leaf:
    arm: int
    patients: int
    share: float  # of the sample weights
    outcomes: Floats  # (arms, K): expected of its patients, in the user's units and direction


@dataclass(frozen=True)
class Branch:
    question: Question
    yes: Branch | Leaf
    no: Branch | Leaf


# The questions that lead to a node, and the answer to each.
Path = tuple[tuple[Question, bool], ...]


def leaves(node: Branch | Leaf, path: Path = ()) -> Iterator[tuple[Path, Leaf]]:
    if isinstance(node, Leaf):
        yield path, node
    else:
        yield from leaves(node.yes, (*path, (node.question, True)))
        yield from leaves(node.no, (*path, (node.question, False)))


def recommend(node: Branch | Leaf, encoder: Encoder, X: Floats) -> Ints:
    if isinstance(node, Leaf):
        return np.full(len(X), node.arm)
    sides = (recommend(side, encoder, X) for side in (node.yes, node.no))
    return np.where(node.question.answers(encoder, X), *sides)


@dataclass(frozen=True)
class FittedTree:
    schema: Schema
    root: Branch | Leaf
    depth: int  # that the user allowed
    columns: tuple[str, ...]  # likewise
    # Of the full rule's expected gain over a random arm: what the tree keeps, and each arm for all.
    kept: float
    kept_by_arm: Floats
    cautions: tuple[str, ...] = ()
    source: tuple[float, ...] = ()  # identifies its rule

    @property
    def used(self) -> list[int]:
        """The positions of the columns that it asks about."""
        asked = {question.column for path, _ in leaves(self.root) for question, _ in path}
        return [j for j, name in enumerate(self.schema.encoder.names) if name in asked]
