"""Reasons to doubt the data, whatever is fitted to them."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.cautions import Finding

_GLANCE = 1000  # rows that usually settle a question about a column
_ID_NAME = re.compile(r"(?i:(^|[\W_]|pt|pat|patient|subj|subject)id$|^unnamed: 0$)|[a-z]I[Dd]$")


def dropped_rows_note(cohort: Cohort) -> list[str]:
    if not cohort.n_dropped:
        return []
    return [f"Dropped {cohort.n_dropped} of {len(cohort.complete)} rows with missing values."]


def _fixed_in_some_arm(column: Floats, arms: Ints, n_arms: int) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        by_arm = (column[rows][arms[rows] == arm] for arm in range(n_arms))
        if all(len(values) and np.ptp(values) for values in by_arm):
            return False
    return bool(np.ptp(column))


def _looks_like_id(name: str, column: Floats, rows: int) -> bool:
    whole = len(column) > 50 and not (column[:_GLANCE] % 1).any()
    suspect = _ID_NAME.search(name) or (whole and np.ptp(column) == rows - 1)
    return bool(suspect) and len(np.unique(column)) == len(column)


def terms_missing_an_arm(cohort: Cohort) -> list[str]:
    """Levels that some arm never has, and numbers that do not vary within some arm."""
    encoder, terms = cohort.schema.encoder, []
    sources = np.array(encoder.sources)
    for source, (name, levels) in enumerate(zip(encoder.names, encoder.levels, strict=True)):
        own = np.flatnonzero(sources == source)
        if levels is None:
            if _fixed_in_some_arm(cohort.X[:, own[0]], cohort.arms, cohort.n_arms):
                terms.append(name)
        elif len(own):
            rank = (cohort.X[:, own] @ np.arange(1, len(levels))).astype(np.intp)
            seen = np.zeros((len(levels), cohort.n_arms), dtype=bool)
            seen[rank, cohort.arms] = True
            terms += [f"{name}[{levels[r]}]" for r in np.flatnonzero(np.ptp(1 * seen, axis=1))]
    return terms


def column_findings(cohort: Cohort) -> Iterator[Finding]:
    encoder = cohort.schema.encoder
    for note in dropped_rows_note(cohort):
        yield Finding("dropped_rows", note)
    for name, column in zip(encoder.features, cohort.X.T, strict=True):
        if _looks_like_id(name, column, len(cohort.complete)):
            yield Finding(
                "id_column",
                f"Column {name!r} looks like an ID, and is used as a number. Drop it from X.",
            )
