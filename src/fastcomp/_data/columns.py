"""Read one column as numbers or as labels."""

from __future__ import annotations

import decimal
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.from_r import refuse_r_logicals
from fastcomp._runtime.arrays import Bools, Floats

Label = str | int | float | bool

_MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", ".", "?", "-"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_ZERO_PADDED = re.compile(r"0\d+")
_GRADE = re.compile(r"\d?[+/-]*\+[+/-]*")  # beside such a label, "-" means negative
_EXACT_INTEGERS = 2**53
# R keeps a missing integer as the least one there is, and reticulate passes that on.
R_INTEGER_NA = -(2**31)
_R_MISSING = R_INTEGER_NA, -(2**63)  # the second is the package bit64's


class _Foreign(str):
    """Stands for a value that is neither a number nor a label, and names its type."""


@dataclass(frozen=True)
class Reading:
    """What is known about a column before it is read."""

    as_labels: bool = False  # even if they look like numbers
    levels: tuple[Label, ...] = ()  # that were fitted, and so are never taken as missing


def _distinct(values: Floats) -> tuple[Floats, np.ndarray]:
    """As np.unique with its inverse, but without a sort where there are two values."""
    if len(values):
        least, most = values.min(), values.max()
        high = values == most
        if least < most and (high | (values == least)).all():
            return np.array([least, most]), high.astype(np.intp)
    return np.unique(values, return_inverse=True)


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `labels`. Either way NaN marks what is missing."""

    name: str
    values: Floats
    labels: tuple[Label, ...] | None = None
    declared: bool = False  # the user made it categorical
    label_type: type = float  # what the numbers were: bool, int, float or str
    originals: tuple[Any, ...] | None = None  # each label as the user wrote it
    missing_words: tuple[str, ...] = ()  # text that was taken as missing
    unusable: str = ""  # what it holds instead, if neither numbers nor labels
    has_r_na: bool = False  # some of its gaps came as R's integer NA
    order: tuple[Label, ...] = ()  # of its labels, if the user declared one
    reading: Reading = Reading()  # how its labels were read

    @property
    def missing(self) -> Bools:
        return np.isnan(self.values)

    @property
    def observed(self) -> Column:
        missing = self.missing
        return replace(self, values=self.values[~missing]) if missing.any() else self

    def take(self, rows: Bools) -> Column:
        """Return these rows as they would be read alone, for a word elsewhere makes all text."""
        values = self.values[rows]
        if self.labels is None or self.declared:
            return replace(self, values=values)
        recorded = ~np.isnan(values)
        present, codes = np.unique(values[recorded].astype(np.intp), return_inverse=True)
        if len(present) == len(self.labels):
            return replace(self, values=values)
        labels = [self.labels[code] for code in present]
        written = [(self.originals or self.labels)[code] for code in present]
        # What was a label stays one, so that no new gap appears.
        alone = from_objects(self.name, written, replace(self.reading, levels=tuple(labels)))
        values[recorded] = alone.values[codes]
        return replace(
            alone, values=values, missing_words=self.missing_words, has_r_na=self.has_r_na
        )

    def as_labels(self) -> tuple[list[Label], np.ndarray]:
        """The labels that occur, sorted, and each row's position among them."""
        present, codes = _distinct(self.values)
        if self.labels is not None:
            return [self.labels[int(code)] for code in present], codes
        if self.label_type is str:
            return [f"{value:.15g}" for value in present], codes
        return [self.label_type(value) for value in present], codes

    def original(self, label: Label) -> Any:
        if self.labels is None or self.originals is None:
            return label
        return self.originals[self.labels.index(label)]

    def as_numbers(self) -> Floats | None:
        """None if some label is not a number."""
        if self.labels is None:
            return self.values
        if not all(map(is_number, self.labels)):
            return None
        numbers = np.array([*map(float, self.labels), np.nan])
        return numbers[np.nan_to_num(self.values, nan=-1).astype(np.intp)]


def require_usable(column: Column, role: str) -> None:
    if column.unusable:
        raise ValueError(
            f"{role} column {column.name!r} holds {column.unusable}. "
            "Convert it to numbers or labels (days since a start, for a date), or drop it."
        )


def is_number(label: Label) -> bool:
    return not isinstance(label, str) or bool(_NUMBER.fullmatch(label))


def label_order(label: Label) -> tuple[bool, Any, str]:
    """Numbers first, then text without regard to case, as R sorts factor levels."""
    return (True, label.casefold(), label) if isinstance(label, str) else (False, label, "")


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def _clean(value: Any, declared: bool) -> Label | None:
    """A plain Python label, or None if missing."""
    if isinstance(value, _Foreign):
        return value
    value = _plain(value)
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return " ".join(value.split()) or None
    if value is None or type(value).__name__ in ("NAType", "NaTType") or value is np.ma.masked:
        return None
    if isinstance(value, numbers.Real | decimal.Decimal):
        if value != value or value in _R_MISSING:
            return None
        return value if isinstance(value, int) else float(value)
    return str(value) if declared else _Foreign(f"<{type(value).__name__}>")


def _missing_words(labels: set[Label], reading: Reading) -> set[Label]:
    words: set[Label] = {x for x in labels if isinstance(x, str) and x.casefold() in _MISSING_WORDS}
    if "-" in words and any(_GRADE.fullmatch(str(label)) for label in labels):
        words.remove("-")
    return words - set(reading.levels)


def from_objects(name: str, values: list[Any], reading: Reading, declared: bool = False) -> Column:
    try:
        # Each distinct value is cleaned once. A NaN is only ever found by identity, which holds.
        cleaned = {value: _clean(value, declared) for value in dict.fromkeys(values)}
    except TypeError:  # some cannot be hashed
        kinds = {type(value).__name__ for value in values} - {"NoneType", "NaTType", "float"}
        return Column(name, np.zeros(len(values)), unusable=f"{', '.join(sorted(kinds))} values")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"Column {name!r} holds bytes that are not UTF-8, such as {error.object!r}. Decode "
            "them with the file's code page, as in pandas.read_sas(..., encoding='cp1252')."
        ) from error
    present = {label for label in cleaned.values() if label is not None}
    words = set() if declared else _missing_words(present, reading)
    labels = sorted(present - words, key=label_order)
    types = {type(label) for label in labels}
    numeric = not (declared or reading.as_labels) and all(
        is_number(x) and not _ZERO_PADDED.fullmatch(str(x)) for x in labels
    )
    if numeric and types == {str} and len(set(map(float, labels))) == len(labels) <= 2:
        numeric = False  # keep two labels as written
    code: dict[Any, float] = {x: float(x if numeric else rank) for rank, x in enumerate(labels)}
    lookup = {value: code.get(label, np.nan) for value, label in cleaned.items()}
    coded = np.fromiter(map(lookup.__getitem__, values), np.float64, len(values))
    has_r_na = any(code in cleaned for code in _R_MISSING)
    column = Column(name, coded, missing_words=tuple(sorted(map(str, words))), has_r_na=has_r_na)
    if numeric:
        return replace(column, label_type=types.pop() if len(types) == 1 else float)
    written = {label: _plain(value) for value, label in reversed(cleaned.items())}
    kept = str, bytes, decimal.Decimal  # a saved rule can hold these
    originals = tuple(written[x] if type(written[x]) in kept else x for x in labels)
    foreign = [label.strip("<>") for label in labels if isinstance(label, _Foreign)]
    return replace(
        column,
        labels=tuple(labels),
        declared=declared,
        originals=originals,
        unusable=f"{', '.join(foreign)} values" if foreign else "",
        reading=reading,
    )


def from_categories(name: str, values: list[Any], reading: Reading, order: list[Any]) -> Column:
    """From a categorical column. `order` has its categories if they are ordered, or is empty."""
    column = from_objects(name, values, reading, declared=True)
    labels = (_clean(category, True) for category in order)
    return replace(column, order=tuple(dict.fromkeys(x for x in labels if x is not None)))


def _from_numbers(name: str, values: Floats, label_type: type) -> Column:
    if np.fmin.reduce(values, initial=0) > R_INTEGER_NA:
        return Column(name, values, label_type=label_type)
    r_na = np.isin(values, _R_MISSING)
    marked = np.where(r_na, np.nan, values)
    return Column(name, marked, label_type=label_type, has_r_na=bool(r_na.any()))


def from_array(name: str, array: np.ndarray, reading: Reading) -> Column:
    if array.size and isinstance(array.flat[0], bool | np.bool_):  # R's vectors have one type
        refuse_r_logicals(name)
    if array.dtype.kind in "biuf":
        label_type = {"b": bool, "f": float}.get(array.dtype.kind, int)
        values = np.ma.filled(array.astype(np.float64, copy=False), np.nan)
        if not (label_type is int and _would_merge(values, reading)):
            return _from_numbers(name, values, label_type)
    if array.dtype.kind in "mM":
        return Column(name, np.zeros(len(array)), unusable="dates or durations")
    return from_objects(name, array.tolist(), reading)


def _would_merge(values: Floats, reading: Reading) -> bool:
    """Whether these labels are integers too long for floats to tell apart."""
    return reading.as_labels and bool((np.abs(values) >= _EXACT_INTEGERS).any())


def from_series(name: str, series: Any, reading: Reading) -> Column:
    """From a narwhals series."""
    import narwhals as nw

    native = getattr(series.to_native(), "dtype", None)
    if isinstance(native, np.dtypes.BoolDType):
        refuse_r_logicals(name)
    if hasattr(native, "pyarrow_dtype"):  # narwhals cannot read all of pandas' Arrow types
        series = nw.from_native(series.to_native().array.__arrow_array__(), series_only=True)
    dtype = series.dtype
    if dtype.is_temporal():
        return Column(name, np.zeros(len(series)), unusable="dates or durations")
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Boolean:
        label_type = int if dtype.is_integer() else float if dtype.is_float() else bool
        # Arrow refuses to cast long integers.
        gaps = series.null_count() and label_type is not float
        if (gaps and label_type is int) or dtype in (nw.Int128, nw.UInt128):  # NumPy lacks these
            values = np.array(
                [x if isinstance(x, numbers.Real) else np.nan for x in series.to_list()], float
            )
        else:
            values = np.asarray(
                (series.cast(nw.Float64) if gaps else series).to_numpy(), np.float64
            )
        if not (label_type is int and _would_merge(values, reading)):
            return _from_numbers(name, values, label_type)
    if dtype != nw.Categorical and dtype != nw.Enum:
        return from_objects(name, series.to_list(), reading)
    return from_categories(name, series.to_list(), reading, _declared_order(series))


def _declared_order(series: Any) -> list[Any]:
    """Return the categories of a narwhals series, if the user gave them an order."""
    import narwhals as nw
    import narwhals.stable.v1 as stable  # the only part of it that will keep get_categories

    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # Older versions of polars call any categorical column ordered, by first appearance.
    if series.implementation.is_polars() or not nw.is_ordered_categorical(series):
        return []
    return stable.from_native(series.to_native(), series_only=True).cat.get_categories().to_list()
