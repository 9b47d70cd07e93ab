"""Read the covariates of patients for whom a fitted rule or tree is to recommend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastcomp._data.columns import Reading
from fastcomp._data.encoding import Encoder, unreadable_rows
from fastcomp._data.reading import (
    dropped_note,
    encode_later,
    fitted_columns,
    read_weights,
    require_complete,
)
from fastcomp._data.tables import Columns, Source, check_pairing, find_columns, read_one_column
from fastcomp._data.yes_no import with_yes_no
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import warn


class Patients(NamedTuple):
    """The rows of a table that count."""

    X: Floats  # encoded
    gaps: Bools | None  # (n, the user's columns): what was filled in, if anything was
    weights: Floats  # with a mean of one
    note: str  # says which rows were left out, if any were


def _find_patients(X: Any, encoder: Encoder, needed: Sequence[str]) -> Source:
    if hasattr(X, "iloc") and X.ndim == 1 and set(needed) <= set(map(str, X.index)):
        X = dict(X.items())  # one row of a pandas frame
    source = find_columns(X, "X", "x")
    if not source.named and np.ndim(X) == 1 and len(encoder.names) > 1:
        source = find_columns([list(X)] if len(X) else np.zeros((0, len(encoder.names))), "X", "x")
    return source


def _encode(
    encoder: Encoder, table: Columns, rows: Ints | None = None, for_tree: bool = False
) -> Floats:
    check_pairing({"X": table})
    table = with_yes_no(table, encoder.yes_no)
    if not encoder.fills:
        require_complete(
            table.incomplete, 'Fill them in, leave those rows out, or fit with missing="fill".'
        )
    X, novelties = encode_later(encoder, table, rows, for_tree)
    for finding in novelties:
        warn(finding)
    return encoder.capped(X)


def _read_fitted(X: Any, encoder: Encoder) -> Columns:
    source = _find_patients(X, encoder, encoder.names)
    return fitted_columns(source, encoder.names, encoder.named).read(encoder.readings)


def read_covariates(X: Any, encoder: Encoder) -> Floats:
    """Encode patients for prediction."""
    return _encode(encoder, _read_fitted(X, encoder))


def read_for_tree(
    X: Any, encoder: Encoder, sources: list[int], rows: Ints | None = None
) -> tuple[dict[str, Floats], int]:
    """Return the recorded values of these columns by name, and the number of patients.

    A table with names need not have the other columns. With `rows`, only those are read.
    """
    own = encoder.only(sources)
    source = _find_patients(X, encoder, own.names or encoder.names)
    if not (encoder.named and source.named):
        source = fitted_columns(source, encoder.names, encoder.named)
        source = replace(source, names=list(encoder.names), named=True, matrix=None)
    if not sources:
        return {}, len(source.select(source.names[:1], True).read() if rows is None else rows)
    table = source.select(own.names, True).read(own.readings)
    if rows is not None:
        table = table.take(np.isin(np.arange(len(table)), rows))
    encoded = _encode(own, table, rows, for_tree=True)
    gaps = table.gaps
    return {name: own.recorded(encoded, gaps, j) for j, name in enumerate(own.names)}, len(table)


def _dropped_by_fit(
    tables: dict[str, Columns], kept: Bools, encoder: Encoder, n_fitted: int, n_dropped: int
) -> Bools:
    """Return the rows that the fit cannot have used, if this can be the table that it had."""
    none = np.zeros_like(kept)
    if not n_dropped:
        return none
    unreadable = none.copy()
    for source, column in enumerate(tables["X"].columns):
        if source not in encoder.yes_no and encoder.pooled_rank(source) is None:
            unreadable |= unreadable_rows(column, encoder.levels[source])
    for column, fitted in zip(tables["X"].columns, encoder.ranges, strict=False):
        if fitted and (numbers := column.take(~unreadable).as_numbers()) is not None:
            unreadable[~unreadable] = fitted.strangers(numbers, between_too=False)
    if "sample_weight" in tables:
        weights = tables["sample_weight"].columns[0]
        unreadable |= weights.missing | unreadable_rows(weights, None)
        if weights.labels is None:
            unreadable |= weights.values < 0
            kept = kept & (weights.values != 0)
    is_fitted_table = n_fitted <= (kept & ~unreadable).sum() and kept.sum() <= n_fitted + n_dropped
    return kept & unreadable if is_fitted_table else none


def read_patients(
    X: Any, sample_weight: Any, encoder: Encoder, missing: str, n_fitted: int, n_dropped: int
) -> Patients:
    """Return the patients who count, for a fit that used and dropped so many rows.

    X alone cannot show which rows those were. But if it is the fit's own table, a row that cannot
    be read, or has a strange value, must be one of them, and so is left out again.
    """
    tables = {"X": _read_fitted(X, encoder)}
    if sample_weight is not None:
        tables["sample_weight"] = read_one_column(sample_weight, "sample_weight", Reading())
    check_pairing(tables)
    kept = np.ones(len(tables["X"]), dtype=bool)
    notes = []
    required = {encoder.names[source] for source in encoder.required}
    if gaps := [x for x in tables["X"].incomplete if missing == "drop" or x.name in required]:
        kept = ~np.any([column.missing for column in gaps], axis=0)
        notes.append(dropped_note(kept, gaps))
    if not kept.any():
        raise ValueError(" ".join(["X has no patients to use.", *notes]))

    dropped = _dropped_by_fit(tables, kept, encoder, n_fitted, n_dropped)
    if dropped.any():
        notes.append(
            f"Left out {dropped.sum()} of {len(kept)} rows that hold values unlike any in the fit, "
            "and are taken to be among those that it dropped."
        )
        kept &= ~dropped
    weights = 1.0 * kept
    if sample_weight is not None:
        weights = read_weights(tables["sample_weight"].columns[0], kept)
    kept = weights > 0
    table = tables["X"] if kept.all() else tables["X"].take(kept)
    encoded = _encode(encoder, table, np.flatnonzero(kept))
    return Patients(encoded, table.gaps, weights[kept] / weights[kept].mean(), " ".join(notes))
