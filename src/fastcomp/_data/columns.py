"""Read arrays, lists and data frames into named columns of numbers or of labels."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats

Label = str | int | float | bool

_MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", ".", "?", "-"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_ZERO_PADDED = re.compile(r"0\d+")


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `labels`. Either way NaN marks what is missing."""

    name: str
    values: Floats
    labels: tuple[Label, ...] | None = None
    declared: bool = False  # the user made it categorical
    label_type: type = float  # what the numbers were: bool, int, float or str
    unusable: str = ""  # what it holds instead, if neither numbers nor labels

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values)

    def take(self, rows: Bools) -> Column:
        return replace(self, values=self.values[rows])

    def as_labels(self) -> tuple[list[Label], np.ndarray]:
        """The labels that occur, sorted, and each row's position among them."""
        present, codes = np.unique(self.values, return_inverse=True)
        if self.labels is not None:
            return [self.labels[int(code)] for code in present], codes
        if self.label_type is str:
            return [f"{value:.15g}" for value in present], codes
        return [self.label_type(value) for value in present], codes

    def as_numbers(self) -> Floats | None:
        """None if some label is not a number."""
        if self.labels is None:
            return self.values
        if not all(not isinstance(x, str) or _NUMBER.fullmatch(x) for x in self.labels):
            return None
        return np.array([float(label) for label in self.labels])[self.values.astype(np.intp)]


@dataclass(frozen=True)
class Columns:
    columns: list[Column]
    named: bool
    indexes: list[Any]  # of the pandas objects that it came from
    matrix: Floats | None = None  # the same numbers, if they came as one array

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def incomplete(self) -> list[Column]:
        if self.matrix is not None and not np.isnan(self.matrix).any():  # one pass, in memory order
            return []
        return [column for column in self.columns if column.missing.any()]

    def take(self, rows: Bools) -> Columns:
        return Columns([column.take(rows) for column in self.columns], self.named, [])


def label_order(label: Label) -> tuple[bool, Any, str]:
    """Numbers first, then text without regard to case, as R sorts factor levels."""
    return (True, label.casefold(), label) if isinstance(label, str) else (False, label, "")


def _clean(value: Any, declared: bool) -> Label | None:
    """A plain Python label, or None if missing. Raises TypeError for anything else."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = " ".join(value.split())
        return None if not text or (not declared and text.casefold() in _MISSING_WORDS) else text
    if value is None or type(value).__name__ in ("NAType", "NaTType") or value is np.ma.masked:
        return None
    if isinstance(value, int):
        return value
    if isinstance(value, numbers.Real | decimal.Decimal):
        return None if value != value else float(value)
    if declared:
        return str(value)
    raise TypeError(type(value).__name__)


def _from_objects(name: str, values: list[Any], declared: bool = False) -> Column:
    try:
        # Each distinct value is cleaned once. A NaN is only ever found by identity, which holds.
        cleaned = {value: _clean(value, declared) for value in dict.fromkeys(values)}
    except TypeError:
        kinds = {type(value).__name__ for value in values} - {"NoneType", "NaTType", "float"}
        return Column(name, np.zeros(len(values)), unusable=f"{', '.join(sorted(kinds))} values")
    labels = sorted({label for label in cleaned.values() if label is not None}, key=label_order)
    types = {type(label) for label in labels}
    numeric = not declared and all(
        not isinstance(x, str) or (_NUMBER.fullmatch(x) and not _ZERO_PADDED.fullmatch(x))
        for x in labels
    )
    code = {label: float(label if numeric else rank) for rank, label in enumerate(labels)}
    lookup = {value: np.nan if label is None else code[label] for value, label in cleaned.items()}
    coded = np.fromiter(map(lookup.__getitem__, values), np.float64, len(values))
    if numeric and types != {str}:
        return Column(name, coded, label_type=types.pop() if len(types) == 1 else float)
    if numeric and len(set(code.values())) == len(labels) <= 2:  # keep two labels as written
        return replace(_from_objects(name, [cleaned[v] for v in values], True), declared=False)
    if numeric:
        return Column(name, coded, label_type=str)
    return Column(name, coded, tuple(labels), declared)


def _from_array(name: str, array: np.ndarray) -> Column:
    if array.dtype.kind in "biuf":
        label_type = {"b": bool, "f": float}.get(array.dtype.kind, int)
        values = array.astype(np.float64, copy=False)
        return Column(name, np.ma.filled(values, np.nan), label_type=label_type)
    if array.dtype.kind in "mM":
        return Column(name, np.zeros(len(array)), unusable="dates or durations")
    return _from_objects(name, array.tolist())


def _from_series(name: str, series: Any) -> Column:
    import narwhals as nw

    dtype = series.dtype
    if dtype.is_temporal():
        return Column(name, np.zeros(len(series)), unusable="dates or durations")
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean:
        label_type = int if dtype.is_integer() else float if dtype.is_float() else bool
        values = np.asarray(series.cast(nw.Float64).to_numpy(), dtype=np.float64)
        return Column(name, values, label_type=label_type)
    return _from_objects(name, series.to_list(), dtype == nw.Categorical or dtype == nw.Enum)


def _pandas_index(data: Any) -> list[Any]:
    return [data.index] if hasattr(data, "iloc") else []


def _read_frame(data: Any, role: str) -> Columns | None:
    import narwhals as nw

    names = [str(name) for name in getattr(data, "column_names", getattr(data, "columns", ()))]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise ValueError(f"{role} has several columns named {repeated[0]!r}. Rename or drop one.")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{role} is a lazy frame. Collect it first.")
    if isinstance(frame, nw.Series):
        named = frame.name not in (None, "")
        column = _from_series(str(frame.name) if named else "", frame)
        return Columns([column], named, _pandas_index(data))
    if isinstance(frame, nw.DataFrame):
        columns = [_from_series(str(series.name), series) for series in frame.iter_columns()]
        return Columns(columns, True, _pandas_index(data))
    if type(data).__name__ == "Categorical":
        return Columns([_from_objects("", list(data), True)], False, [])
    return None


def _read_array(data: Any, role: str) -> Columns:
    if hasattr(data, "toarray"):
        raise TypeError(f"{role} is sparse. Pass {role}.toarray().")
    if hasattr(data, "to_pylist"):
        data = data.to_pylist()
    # Through object, so that a list of mixed rows does not turn its numbers into text.
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.dtype.names:
        return Columns([_from_array(name, array[name]) for name in array.dtype.names], True, [])
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must be a table or a column, not {array.ndim}-dimensional.")
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    array = array[:, None] if array.ndim == 1 else array
    whole = array.dtype == np.float64 and not np.ma.isMaskedArray(array)
    return Columns(
        [_from_array("", column) for column in array.T], False, [], array if whole else None
    )


def _join(parts: dict[str, Columns], named: bool, role: str) -> Columns:
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(part)}" for name, part in parts.items())
        raise ValueError(f"The columns of {role} differ in length: {lengths}.")
    if any(len(part.columns) > 1 for part in parts.values()):
        raise ValueError(f"Each entry of {role} must be one column.")
    columns = [replace(part.columns[0], name=name) for name, part in parts.items()]
    return Columns(columns, named, [index for part in parts.values() for index in part.indexes])


def read_columns(data: Any, role: str, prefix: str) -> Columns:
    """Columns without names become `prefix` and their position."""
    table = None
    if isinstance(data, Mapping):
        entries = {str(k): [v] if np.ndim(v) == 0 else v for k, v in data.items()}
        table = _join({k: read_columns(v, role, prefix) for k, v in entries.items()}, True, role)
    elif isinstance(data, list | tuple):
        if data and all(hasattr(item, "name") for item in data):  # a list of Series
            parts = {str(item.name): read_columns(item, role, prefix) for item in data}
            if len(parts) < len(data):
                raise ValueError(f"The Series in {role} need distinct names.")
            table = _join(parts, True, role)
    elif not isinstance(data, np.ndarray):
        table = _read_frame(data, role)
    table = _read_array(data, role) if table is None else table
    if not table.columns:
        raise ValueError(f"{role} has no columns.")
    if table.named:
        return table
    return replace(
        table, columns=[replace(c, name=f"{prefix}{j}") for j, c in enumerate(table.columns)]
    )
