"""A fitted tree's whole state. No patient rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fastcomp._data.cohort import Schema
from fastcomp._data.contraindications import Contraindications
from fastcomp._data.encoding import Encoder
from fastcomp._data.fingerprint import Fingerprint
from fastcomp._policy.limit import Bound
from fastcomp._policy.tree.exceptions import Substitutes, arms_given
from fastcomp._policy.tree.thresholds import in_single_precision
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.limits import SMALLEST_CELL

_USUAL_LEAF = 0.01  # of the patients; fewer say more about outliers than about a subgroup


def usual_leaf(patients: int) -> int:
    """Return how many patients a leaf needs, unless the user says."""
    return max(math.ceil(_USUAL_LEAF * patients), SMALLEST_CELL)


def worth_of_a_split(min_leaf: int, patients: int) -> float:
    """Return the share of the rule's gain that a split must add: a small leaf's fair share."""
    return min(_USUAL_LEAF, min_leaf / patients)


@dataclass(frozen=True)
class Question:
    """About one of the user's columns. With neither a threshold nor levels, it asks whether the
    value was recorded."""

    column: str
    threshold: float | None = None  # is the value at most this?
    levels: tuple[int, ...] = ()  # is its level's rank one of these?
    binary: bool = False  # for wording: the column holds only zeros and ones
    if_missing: bool | None = None  # the answer for a gap; None is that of the value that fills it

    @property
    def is_about_gaps(self) -> bool:
        return self.threshold is None and not self.levels

    def answer_if_missing(self, encoder: Encoder) -> bool | None:
        """Return the answer for a patient who lacks the value, or None if that is an error."""
        if self.is_about_gaps:
            return False
        source = encoder.names.index(self.column)
        if source in encoder.yes_no:
            return None
        if self.if_missing is not None or not encoder.fills:
            return self.if_missing
        fill = encoder.fills[source]
        return fill in self.levels if self.threshold is None else fill <= self.threshold

    def answers(self, encoder: Encoder, values: Floats) -> Bools:
        """Return each patient's answer, from the column's values or ranks with NaN for gaps."""
        if self.is_about_gaps:
            return ~np.isnan(values)
        if self.threshold is None:
            yes = np.isin(values, self.levels)
        else:
            yes = values <= self.threshold
            if not encoder.kinds or encoder.kinds[encoder.names.index(self.column)] != "int":
                yes |= values == in_single_precision(self.threshold)
        return yes | np.isnan(values) if self.answer_if_missing(encoder) else yes


@dataclass(frozen=True)
class Leaf:
    arm: int
    patients: int
    share: float  # of the sample weights
    outcomes: Floats  # (arms, K): expected of its patients, in the user's units and direction
    n_barred: int = 0  # of its patients, who get another arm in this one's place; zero if few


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


def leaf_numbers(
    node: Branch | Leaf, encoder: Encoder, recorded: Mapping[str, Floats], patients: int
) -> Ints:
    """Return each patient's place among `leaves`, from the columns' recorded values by name."""
    if isinstance(node, Leaf):
        return np.zeros(patients, dtype=np.int64)
    yes, no = (leaf_numbers(side, encoder, recorded, patients) for side in (node.yes, node.no))
    answers = node.question.answers(encoder, recorded[node.question.column])
    return np.where(answers, yes, no + len(list(leaves(node.yes))))


def recommend(
    node: Branch | Leaf, encoder: Encoder, recorded: Mapping[str, Floats], patients: int
) -> Ints:
    """Return the arm that each patient's leaf names."""
    arms = np.array([leaf.arm for _, leaf in leaves(node)])
    return arms[leaf_numbers(node, encoder, recorded, patients)]


@dataclass(frozen=True)
class Origin:
    """What `validate` needs to know of a tree's rule."""

    weights: tuple[float, ...]  # in the user's units: as stated, or averaged over its patients
    missing: str
    codes: tuple[str, ...]  # of its cautions
    fingerprint: Fingerprint | None  # of its patients; rules before format 5 lack it
    withheld: Finding | None = None  # why those weights are not to be reported
    stated: bool = False  # they were


@dataclass(frozen=True)
class FittedTree:
    schema: Schema  # which knows only the names of the columns that the tree does not use
    root: Branch | Leaf
    depth: int  # that the user allowed
    columns: tuple[str, ...]  # likewise
    # Of the full rule's expected gain over a random arm: what the tree keeps, and each arm for all.
    kept: float
    kept_by_arm: Floats
    cautions: tuple[Finding, ...] = ()  # its own
    source: tuple[float, ...] = ()  # identifies its rule
    min_leaf: int | None = None  # if the user gave one
    substitutes: Substitutes = ()  # if there are contraindications
    bound: Bound | None = None  # of its rule's limit
    keeps_limit: bool = True
    origin: Origin | None = None  # one that is grown in a fold needs none

    def arms(self, recorded: Mapping[str, Floats], patients: int) -> Ints:
        """Return each patient's arm, from the recorded values of the columns that it uses."""
        named = recommend(self.root, self.schema.encoder, recorded, patients)
        barred = self.schema.contraindications
        if barred is None:
            return named
        allowed = barred.allowed_by_name(recorded, patients)
        barred.require_an_arm(allowed)
        return arms_given(self.substitutes, allowed)[np.arange(patients), named]

    def without_other_columns(self) -> FittedTree:
        """Return the tree with nothing kept of the values in columns that it does not use."""
        encoder = self.schema.encoder.forgetting_all_but(self.used)
        barred = self.schema.contraindications
        if barred is not None:
            barred = Contraindications.of(barred.names, encoder)
        return replace(self, schema=replace(self.schema, encoder=encoder, contraindications=barred))

    def mean_outcome(self, k: int) -> float:
        """Return an outcome's expected mean among the patients whom it was made for."""
        return float(sum(x.share * x.outcomes[x.arm, k] for _, x in leaves(self.root)))

    @property
    def patients(self) -> int:
        """The number whom it was made for."""
        return sum(leaf.patients for _, leaf in leaves(self.root))

    @property
    def used(self) -> list[int]:
        """The positions of the columns that it asks about, and of any that bar an arm."""
        encoder = self.schema.encoder
        asked = {question.column for path, _ in leaves(self.root) for question, _ in path}
        return [j for j, name in enumerate(encoder.names) if name in asked or j in encoder.yes_no]
