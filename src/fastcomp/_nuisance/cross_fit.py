"""Predict for each patient from the patients in the other folds.

This is cross-fitting (Chernozhukov et al., "Double/debiased machine learning", Econometrics Journal
21, 2018). What is fitted in a fold is up to the caller.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from fastcomp._data.cohort import Cohort, assign_folds
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tasks import default_progress, progress_bar
from fastcomp._runtime.threads import in_order

HeldOut = dict[str, np.ndarray]  # predictions by name, with the patients on the first axis


class Fold(NamedTuple):
    rows: Bools  # that are held out
    number: int
    repeat: int
    stream: np.random.Generator  # which the folds of one cross-fitting share


class Folds(NamedTuple):
    """How to part the patients, and how often."""

    cv: int
    seed: int
    n_repeats: int = 1

    def of(self, cohort: Cohort) -> Iterator[Fold]:
        for repeat in range(self.n_repeats):
            stream = streams(self.seed, "folds", 1, repeat)[0]
            assigned = assign_folds(cohort, self.cv, stream)
            for number in range(self.cv):
                yield Fold(assigned == number, number, repeat, stream)


def _in_patients_order(parts: list[HeldOut]) -> HeldOut:
    places = np.argsort(np.concatenate([part["rows"] for part in parts]))
    return {name: np.concatenate([part[name] for part in parts])[places] for name in parts[0]}


def cross_fit(
    cohort: Cohort, predict: Callable[[Fold], HeldOut], folds: Folds, threads: int
) -> Generator[HeldOut, None, None]:
    """Yield everyone's predictions and "folds", for each repeat. Close it to stop early."""

    def run(fold: Fold) -> HeldOut:
        rows = np.flatnonzero(fold.rows)
        with default_progress(False):
            return predict(fold) | {"rows": rows, "folds": np.full(len(rows), fold.number)}

    finished = []
    label = "folds" if folds.n_repeats == 1 else "folds, at most"
    with (
        progress_bar(folds.cv * folds.n_repeats, label, None) as advance,
        closing(in_order(run, folds.of(cohort), threads)) as parts,
    ):
        for part in parts:
            finished.append(part)
            advance(1)
            if len(finished) == folds.cv:
                yield _in_patients_order(finished)
                finished = []
