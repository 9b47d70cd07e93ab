"""Find the columns of arrays, lists and data frames, and read only those that are asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastcomp._data.columns import (
    R_INTEGER_NA,
    Column,
    Reading,
    from_array,
    from_categories,
    from_series,
)
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.cautions import listing

# Reads a column under a name, and gives the indexes of the pandas objects that it came from.
Loader = Callable[[str, Reading], tuple[Column, list[Any]]]


@dataclass(frozen=True)
class Columns:
    columns: list[Column]
    named: bool
    indexes: list[Any]  # of the pandas objects that it came from
    matrix: Floats | None = None  # the same numbers, if they came as one array
    container: str = "array"

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @cached_property
    def incomplete(self) -> list[Column]:
        if self.matrix is not None and not np.isnan(self.matrix).any():  # one pass, in memory order
            return []
        return [column for column in self.columns if column.missing.any()]

    @property
    def gaps(self) -> Bools | None:
        """Which values (n, columns) are missing, or None if none is."""
        if not self.incomplete:
            return None
        return np.array([column.missing for column in self.columns]).T

    def take(self, rows: Bools) -> Columns:
        return replace(self, columns=[c.take(rows) for c in self.columns], indexes=[], matrix=None)


class DerivedOutcome:
    """An outcome that was made from several of the user's columns."""

    _table: Columns  # of one column
    _by_name: dict[str, Any]  # its arguments, while some are only the names of columns


@dataclass(frozen=True)
class Source:
    """A table whose columns have been found, but not read."""

    role: str
    names: list[str]
    loaders: list[Loader]
    named: bool
    container: str = "array"
    matrix: Floats | None = None

    def select(self, names: Sequence[str], by_name: bool) -> Source:
        """The columns that were fitted, in their order and under their names."""
        if by_name and self.named:
            counts = Counter(self.names)
            if absent := [name for name in names if not counts[name]]:
                raise ValueError(f"{self.role} lacks the fitted column {listing(absent)}. Add it.")
            wanted = set(names)
            _require_distinct([name for name in self.names if name in wanted], self.role)
            loaders = dict(zip(self.names, self.loaders, strict=True))
            return replace(self, names=list(names), loaders=[loaders[name] for name in names])
        if len(self.names) != len(names):
            raise ValueError(
                f"{self.role} has {len(self.names)} columns, but the rule was fitted on "
                f"{len(names)} ({listing(names)}). Pass those, in that order."
            )
        return self if self.named else replace(self, names=list(names))

    def read(self, readings: Sequence[Reading] | None = None) -> Columns:
        _require_distinct(self.names, self.role)
        how = readings or [Reading()] * len(self.names)
        loaded = [
            load(name, each) for load, name, each in zip(self.loaders, self.names, how, strict=True)
        ]
        columns = [column for column, _ in loaded]
        if len({len(column.values) for column in columns}) > 1:
            lengths = ", ".join(f"{column.name!r} has {len(column.values)}" for column in columns)
            raise ValueError(f"The columns of {self.role} differ in length: {lengths}.")
        indexes = list({id(index): index for _, found in loaded for index in found}.values())
        return Columns(columns, self.named, indexes, self.matrix, self.container)


def check_pairing(tables: dict[str, Columns]) -> None:
    if len({len(table) for table in tables.values()}) > 1:
        lengths = ", ".join(f"{role} has {len(table)}" for role, table in tables.items())
        raise ValueError(
            f"The inputs differ in length: {lengths} rows. Each needs one row for each patient."
        )
    indexes = [(role, index) for role, table in tables.items() for index in table.indexes]
    for role, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            first = indexes[0][0]
            pair = f"{role} differs from that of {first}"
            if role == first:
                pair = f"one column of {role} differs from another's"
            raise ValueError(
                f"The pandas index of {pair}, so their rows may be different patients. Align them "
                "with .loc[index], or pass .to_numpy() to pair them by position."
            )


def _is_one_value(given: Any) -> bool:
    """Return what `np.ndim(given) == 0` would, without a conversion that some columns refuse."""
    return np.isscalar(given) or getattr(given, "ndim", int(hasattr(given, "__len__"))) == 0


def _require_distinct(names: Sequence[str], role: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{role} has several columns named {repeated[0]!r}. Rename or drop one.")


def _load_array(array: np.ndarray, name: str, reading: Reading) -> tuple[Column, list[Any]]:
    return from_array(name, array, reading), []


def _load_doubles(array: Floats, name: str, reading: Reading) -> tuple[Column, list[Any]]:
    return Column(name, array), []


def _load_categorical(data: Any, name: str, reading: Reading) -> tuple[Column, list[Any]]:
    order = list(data.categories) if data.ordered else []
    return from_categories(name, list(data), reading, order), []


def _load_entry(entry: Any, role: str, name: str, reading: Reading) -> tuple[Column, list[Any]]:
    if isinstance(entry, DerivedOutcome) and role == "outcomes":
        if entry._by_name:
            raise TypeError(
                f"The outcome {name!r} has the names of columns, which only fastcomp.analyze can "
                "look up. Here give Survival the columns themselves."
            )
        return replace(entry._table.columns[0], name=name), entry._table.indexes
    source = find_columns([entry] if _is_one_value(entry) else entry, role, "")
    if len(source.loaders) > 1:
        raise ValueError(f"Each entry of {role} must be one column, and {name!r} is not.")
    return source.loaders[0](name, reading)


def _find_in_frame(data: Any, role: str) -> Source | None:
    import narwhals as nw

    index = [data.index] if hasattr(data, "iloc") else []
    if type(data).__name__ == "RecordBatch":
        import pyarrow

        data = pyarrow.Table.from_batches([data])
    if type(data).__name__ == "DictionaryArray":  # narwhals takes only arrays in chunks
        import pyarrow

        data = pyarrow.chunked_array([data])
    if type(data).__name__ == "Categorical":
        return Source(role, [""], [partial(_load_categorical, data)], False)
    if index and data.ndim == 2:  # by position: columns that are not used may share a name

        def load(j: int, name: str, reading: Reading) -> tuple[Column, list[Any]]:
            return from_series(
                name, nw.from_native(data.iloc[:, j], series_only=True), reading
            ), index

        names = [str(name) for name in data.columns]
        return Source(role, names, [partial(load, j) for j in range(len(names))], True, "pandas")
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{role} is a lazy frame. Collect it first.")
    if not isinstance(frame, nw.Series | nw.DataFrame):
        return None
    series = [frame] if isinstance(frame, nw.Series) else list(frame.iter_columns())
    loaders: list[Loader] = [
        partial(lambda each, name, reading: (from_series(name, each, reading), index), each)
        for each in series
    ]
    named = isinstance(frame, nw.DataFrame) or frame.name not in (None, "")
    return Source(
        role, [str(each.name) for each in series], loaders, named, str(frame.implementation)
    )


def _find_in_array(data: Any, role: str) -> Source:
    if hasattr(data, "toarray"):
        raise TypeError(f"{role} is sparse. Pass {role}.toarray().")
    if hasattr(data, "to_pylist"):
        data = data.to_pylist()
    # Through object, so that a list of mixed rows does not turn its numbers into text.
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.dtype.names:
        fields = list(array.dtype.names)
        return Source(
            role, fields, [partial(_load_array, array[name]) for name in fields], True, "dict"
        )
    if array.ndim not in (1, 2):
        raise ValueError(f"{role} must be a table or a column, not {array.ndim}-dimensional.")
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    array = array[:, None] if array.ndim == 1 else array
    whole = array.dtype == np.float64 and not np.ma.isMaskedArray(array)
    whole = whole and not (array == R_INTEGER_NA).any()
    load = _load_doubles if whole else _load_array
    loaders: list[Loader] = [partial(load, column) for column in array.T]
    return Source(role, [""] * len(loaders), loaders, False, "array", array if whole else None)


def find_columns(data: Any, role: str, prefix: str) -> Source:
    """Columns without names become `prefix` and their position."""
    if isinstance(data, Source):
        return replace(data, role=role)
    source, entries = None, None
    if isinstance(data[0] if isinstance(data, list | tuple) and data else data, DerivedOutcome):
        raise TypeError(
            f"{role} cannot take a Survival like that. It must be an entry of a dictionary of "
            'outcomes, as in outcomes={"alive": Survival(...), "cost": cost}.'
        )
    if isinstance(data, Mapping):
        entries = list(data.items())
    elif isinstance(data, list | tuple):
        are_series = (hasattr(item, "name") and not _is_one_value(item) for item in data)
        if data and all(are_series):
            entries = [(item.name, item) for item in data]
    elif not isinstance(data, np.ndarray):
        source = _find_in_frame(data, role)
    if entries is not None:
        loaders: list[Loader] = [partial(_load_entry, entry, role) for _, entry in entries]
        source = Source(role, [str(name) for name, _ in entries], loaders, True, "dict")
    source = source or _find_in_array(data, role)
    if not source.names:
        raise ValueError(f"{role} has no columns.")
    if source.named:
        return source
    return replace(source, names=[f"{prefix}{j}" for j in range(len(source.names))])


def read_one_column(data: Any, role: str, reading: Reading) -> Columns:
    source = find_columns(data, role, "")
    if len(source.names) != 1:
        raise ValueError(f"{role} must be one column, not {len(source.names)}.")
    return (source if source.named else replace(source, names=[role])).read([reading])
