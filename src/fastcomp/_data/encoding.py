"""Turn columns into numbers, the same way at fitting and at prediction."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastcomp._data.columns import Column, Label, Reading, is_number, require_usable
from fastcomp._data.identifiers import refuse_numbered_labels
from fastcomp._data.ranges import Range
from fastcomp._data.small_cells import OTHER, pool_levels, usual_value
from fastcomp._data.tables import Columns
from fastcomp._data.yes_no import YES_NO, spellings_of_answers
from fastcomp._runtime.arrays import Bools, Floats, Ints
from fastcomp._runtime.cautions import listing
from fastcomp._runtime.limits import MAX_DATA, check_fits

_ENORMOUS = 1e100  # its square and cube would overflow
FEW_GAPS = 20  # so few patients often share an outcome, or a choice, by chance
_MAX_TEXT_LEVELS = 30
_ROWS_FOR_A_LEVEL = 5  # with fewer on average, a column of over ten levels is taken for an ID
_DATE = re.compile(
    r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3})\1\d{2,4}([ T].*)?|\d{4}-\d\d|\d{1,2}:\d\d.*"
    r"|\d{1,2} ?[a-z]{3,9} ?\d{4}|[a-z]{3,9}\.? \d{1,2},? \d{4}",
    re.IGNORECASE,
)
_NEARLY_A_NUMBER = re.compile(r"[-+−<>=≤≥~$€£('\s]*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[%$€£)+]?", re.I)
_NUMBER_KINDS: dict[type, str] = {int: "int", bool: "bool"}
# The encoder's fields that have an entry for each column, and that of a column which is unknown.
_BLANKS = {
    "levels": None, "originals": (), "kinds": "float", "fills": 0.0, "orders": (), "ranges": None,
    "few_gaps": 0, "pooled": None,
}  # fmt: skip
_OF_ALL_COLUMNS: dict[str, Any] = dict.fromkeys(("together", "required", "ignored", "caps"), ())


def _spelling(label: Label) -> str:
    """Without case, spaces, invisible characters, a final full stop or Unicode's variant forms."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".")
    return "".join(c for c in text if unicodedata.category(c) not in ("Zs", "Cc", "Cf"))


def difference(first: Label, second: Label) -> str:
    """Where two labels that look alike part, in words."""
    if str(first) == str(second):
        return f"one is {type(first).__name__} and the other {type(second).__name__}"
    at = len(os.path.commonprefix([str(first), str(second)]))
    one, other = (
        unicodedata.name(text[at], ascii(text[at])) if at < len(text) else "nothing"
        for text in (str(first), str(second))
    )
    return f"character {at + 1} is {one} in one and {other} in the other"


def reject_variant_spellings(name: str, labels: Sequence[Label]) -> None:
    """Merging them would be a guess: 'Male' is 'male', but genotype 'Aa' is not 'AA'."""
    seen: dict[str, Label] = {}
    for label in labels:
        first = seen.setdefault(_spelling(label), label)
        if first != label:
            raise ValueError(
                f"Column {name!r} has the labels {first!r} and {label!r}, which differ only by "
                f"case, spaces or typography ({difference(first, label)}). Spell them alike, or "
                "rename one if they differ."
            )


def _not_numbers(column: Column, advice: str) -> ValueError:
    present, _ = column.observed.as_labels()
    labels = [x for x in present if not is_number(x)] or present
    return ValueError(
        f"Column {column.name!r} should hold numbers but has text such as {listing(labels, 3)}. "
        f"Convert it to numbers (with a point for decimals and no units){advice}."
    )


def finite_numbers(column: Column, advice: str = "") -> Floats:
    values = column.as_numbers()
    if values is None:
        raise _not_numbers(column, advice)
    if (np.abs(values) >= _ENORMOUS).any():
        raise ValueError(
            f"Column {column.name!r} has infinite or enormous values, first in row "
            f"{np.argmax(np.abs(values) >= _ENORMOUS)}. Correct them, or mark them as missing."
        )
    return values


def outcome_numbers(column: Column) -> Floats:
    require_usable(column, "Outcome")
    if column.labels is not None:
        labels, codes = column.as_labels()
        answers = [YES_NO.get(str(label).casefold()) for label in labels]
        if None not in answers:
            return np.array(answers, dtype=np.float64)[codes]
    return finite_numbers(column, ", or to yes and no")


def _learn_levels(column: Column) -> tuple[tuple[Label, ...] | None, int | None]:
    """Return a column's levels, unless it is a number, and the rank of any that rare ones join."""
    require_usable(column, "Covariate")
    if column.labels is None:
        refuse_numbered_labels(column)
        return None, None
    labels, codes = column.as_labels()
    counts = np.bincount(codes)
    if not column.declared:
        if len(labels) <= 2 and column.as_numbers() is not None:
            return None, None
        if counts @ [bool(_DATE.fullmatch(str(x))) for x in labels] > len(codes) / 2:
            raise ValueError(
                f"Column {column.name!r} looks like dates or times ({listing(labels, 2)}). "
                "Convert it to a number, such as days since a start, or drop it."
            )
        mostly = (
            counts @ [bool(_NEARLY_A_NUMBER.fullmatch(str(x))) for x in labels] > len(codes) / 2
        )
        if mostly or sum(is_number(x) and float(x) % 1 > 0 for x in labels) > 1:
            raise _not_numbers(column, ", drop it if it is an ID, or make it categorical")
    found = f"Column {column.name!r} has {len(labels)} levels in {len(codes)} rows"
    if len(labels) > max(10, len(codes) // _ROWS_FOR_A_LEVEL):
        raise ValueError(
            f"{found} ({listing(labels, 3)}), which is under {_ROWS_FOR_A_LEVEL} rows for each. "
            "Drop it if it is a patient's ID, pass it as groups if its rows share a patient or a "
            "clinician, or merge its levels."
        )
    if len(labels) > _MAX_TEXT_LEVELS and not column.declared:
        raise ValueError(
            f"{found} ({listing(labels, 3)}), and text may have {_MAX_TEXT_LEVELS}. If they are "
            "labels, as of hospitals, make the column categorical. If they are measurements, "
            "convert them to numbers."
        )
    reject_variant_spellings(column.name, labels)
    return pool_levels(labels, counts)


def _as_written(column: Column, levels: tuple[Label, ...]) -> tuple[Any, ...]:
    """Return the levels for a user's model, which may refuse text for rare ones among numbers."""
    written = [column.original(level) for level in levels if level in (column.labels or ())]
    if len(written) == len(levels):
        return tuple(written)
    are_numbers = written and all(isinstance(level, int | float) for level in written)
    return (*written, max(written) + 1 if are_numbers else OTHER)


class Position(int):
    """A column's position, even where another column is named by that number."""


def locate(wanted: Sequence[Any], names: Sequence[str], option: str) -> list[int]:
    """Positions of columns given by name or by position."""
    found = []
    for item in wanted:
        integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if str(item) in names and not isinstance(item, Position):
            found.append(names.index(str(item)))
        elif integer and -len(names) <= item < len(names):
            found.append(int(item) % len(names))
        else:
            raise ValueError(
                f"{option} names the unknown column {item!r}. Use one of {listing(names, 20)}, "
                f"or a position from 0 to {len(names) - 1}."
            )
    return sorted(set(found))


def locate_pair(first: Any, second: Any, names: Sequence[str]) -> tuple[int, int]:
    one, other = (locate([each], names, "The pair of outcomes")[0] for each in (first, second))
    if one == other:
        raise ValueError(f"The pair must name two different outcomes, not {names[one]!r} twice.")
    return one, other


def _as_text(label: Label) -> str:
    """So that a level fitted as 1 is found as "1.0", and one fitted as "1" as 1.0."""
    return f"{float(label):.15g}" if is_number(label) and abs(float(label)) < 1e15 else str(label)


def _unseen(name: str, label: Label, levels: tuple[Label, ...]) -> ValueError:
    alike = [level for level in levels if _spelling(level) == _spelling(label)]
    hint = f" It is not {alike[0]!r}: {difference(label, alike[0])}." if alike else ""
    return ValueError(
        f"Column {name!r} has the level {label!r}, which the rule has not seen.{hint} "
        f"Recode it as one of {listing(levels, 12)}, or leave those rows out. A fit learns a level "
        "only from rows that it does not drop."
    )


def _ranks_of(labels: Sequence[Label], levels: tuple[Label, ...]) -> list[int]:
    """Return each label's position among the levels, or -1 if it is not one of them."""
    position: dict[Label, int] = {str(level): rank for rank, level in enumerate(levels)}
    position |= {level: rank for rank, level in enumerate(levels)}
    return [position.get(x, position.get(str(x), position.get(_as_text(x), -1))) for x in labels]


def unknown_labels(column: Column, levels: tuple[Label, ...]) -> list[Label]:
    labels, _ = column.observed.as_labels()
    return [x for x, rank in zip(labels, _ranks_of(labels, levels), strict=True) if rank < 0]


def level_ranks(column: Column, levels: tuple[Label, ...], pooled: int | None = None) -> Ints:
    """Return each row's rank. An unknown label takes `pooled`, unless it is a level misspelt."""
    labels, codes = column.as_labels()
    ranks = np.array(_ranks_of(labels, levels), dtype=np.int64)
    for j in np.flatnonzero(ranks < 0):
        if pooled is None or _spelling(labels[j]) in map(_spelling, levels):
            raise _unseen(column.name, labels[j], levels)
        ranks[j] = pooled
    return ranks[codes]


def are_few_gaps(count: int, n: int) -> bool:
    """Return whether so many gaps in n rows are too few for their flag to be judged."""
    return 0 < count < min(FEW_GAPS, n / 2)


def unreadable_rows(column: Column, levels: tuple[Label, ...] | None) -> Bools:
    """Return the rows that hold an unseen level, or anything but a number where one is due."""
    unreadable = np.zeros(len(column.values), dtype=bool)
    if levels is None and column.labels is None:
        return np.abs(column.values) >= _ENORMOUS
    labels, codes = column.observed.as_labels()
    if levels is None:
        usable = [is_number(x) and abs(float(x)) < _ENORMOUS for x in labels]
    else:
        usable = [rank >= 0 for rank in _ranks_of(labels, levels)]
    unreadable[~column.missing] = ~np.array(usable, dtype=bool)[codes]
    return unreadable


@dataclass(frozen=True)
class Encoder:
    """Numbers pass through. A categorical column becomes indicators of all but its first level.

    A column that had gaps to fill is followed by one more feature, which flags them.
    """

    names: tuple[str, ...]
    levels: tuple[tuple[Label, ...] | None, ...]
    named: bool
    # For giving a user's model the user's own columns back.
    originals: tuple[tuple[Any, ...], ...] = ()
    kinds: tuple[str, ...] = ()  # "category", "str", "float", "int" or "bool"
    container: str = "array"
    fills: tuple[float, ...] = ()  # for each column's gaps: its mean, or its commonest level's rank
    flagged: tuple[int, ...] = ()  # the columns whose gaps have a flag
    together: tuple[tuple[int, ...], ...] = ()  # sets of those that were missing for the same rows
    # A stored rule may lack any of these.
    orders: tuple[tuple[int, ...], ...] = ()  # the ranks of an ordered column's levels, in order
    ranges: tuple[Range | None, ...] = ()  # of each number, unless it is ignored
    few_gaps: tuple[int, ...] = ()  # each column's gaps if too few to learn from, or else zero
    n_rows: tuple[int, ...] = ()  # that the fit used, and that it was given
    required: tuple[int, ...] = ()  # the confounders that a fit cannot fill in
    yes_no: tuple[int, ...] = ()  # the columns that bar an arm
    pooled: tuple[int | None, ...] = ()  # the rank of the level that a column's rare ones join
    ignored: tuple[int, ...] = ()  # the features that mark a small cell, which no model may use
    caps: tuple[tuple[int, float, float], ...] = ()  # a column with wild values, and its bounds

    @classmethod
    def learn(cls, table: Columns) -> Encoder:
        levels, pooled = zip(*(_learn_levels(x.observed) for x in table.columns), strict=True)
        pairs = list(zip(table.columns, levels, strict=True))
        originals = tuple(_as_written(column, own or ()) for column, own in pairs)
        kinds = tuple(
            "category"
            if column.declared
            else "str"
            if own
            else _NUMBER_KINDS.get(column.label_type, "float")
            for column, own in pairs
        )
        orders = tuple(
            tuple(own.index(x) for x in dict.fromkeys((*column.order, OTHER)) if x in own)
            if own and column.order
            else ()
            for column, own in pairs
        )
        names = tuple(table.names)
        return cls(
            names,
            levels,
            table.named,
            originals,
            kinds,
            table.container,
            orders=orders,
            pooled=pooled,
        )

    def with_answers(self, table: Columns, yes_no: tuple[int, ...]) -> Encoder:
        """Return it with these columns as flags, and with how the `table` spells no and yes."""
        originals, kinds = list(self.originals), list(self.kinds)
        for source in yes_no:
            if (column := table.columns[source]).labels is not None:
                originals[source] = spellings_of_answers(column)
                kinds[source] = "category" if column.declared else "str"
        return replace(self, yes_no=yes_no, originals=tuple(originals), kinds=tuple(kinds))

    def filling(self, table: Columns, weights: Floats | None, n_given: int) -> Encoder:
        """The same encoder, but filling gaps in as the rows kept of `n_given` suggest."""
        fills = []
        bounds = {source: (low, high) for source, low, high in self.caps}
        for source, (column, levels) in enumerate(zip(table.columns, self.levels, strict=True)):
            mass = None if weights is None else weights[~column.missing]
            if levels is not None:
                ranks = level_ranks(column.observed, levels, self.pooled[source])
                fills.append(float(np.bincount(ranks, mass).argmax()))
                continue
            values = finite_numbers(column.observed).clip(*bounds.get(source, (-np.inf, np.inf)))
            usual = usual_value(np.sort(values))
            fills.append(float(np.average(values, weights=mass)) if usual is None else usual)
        flagged = tuple(j for j, column in enumerate(table.columns) if column.missing.any())
        patterns: dict[bytes, list[int]] = {}
        for source in flagged:
            patterns.setdefault(table.columns[source].missing.tobytes(), []).append(source)
        together = tuple(tuple(sources) for sources in patterns.values() if len(sources) > 1)
        counts = [int(column.missing.sum()) for column in table.columns]
        return replace(
            self,
            fills=tuple(fills),
            flagged=flagged,
            together=together,
            few_gaps=tuple(count if are_few_gaps(count, len(table)) else 0 for count in counts),
            n_rows=(len(table), n_given),
        )

    def only(self, sources: list[int]) -> Encoder:
        """For some of the columns, each with a flag of its own."""

        def part(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(values[source] for source in sources) if values else ()

        flagged = tuple(j for j, source in enumerate(sources) if source in self.flagged)
        own: dict[str, Any] = {name: part(getattr(self, name)) for name in ("names", *_BLANKS)}
        yes_no = tuple(j for j, source in enumerate(sources) if source in self.yes_no)
        return replace(self, **own, flagged=flagged, yes_no=yes_no, **_OF_ALL_COLUMNS)

    def with_numbers(self, count: int) -> Encoder:
        """Return it with so many further columns, which are complete numbers."""
        own: dict[str, Any] = {
            name: getattr(self, name) + (blank,) * count
            for name, blank in _BLANKS.items()
            if getattr(self, name)
        }
        return replace(self, names=(*self.names, *[""] * count), **own)

    def forgetting_all_but(self, sources: list[int]) -> Encoder:
        """Return one that knows nothing of the other columns but their names."""
        own: dict[str, Any] = {
            name: tuple(x if j in sources else blank for j, x in enumerate(getattr(self, name)))
            for name, blank in _BLANKS.items()
        }
        flagged = tuple(source for source in self.flagged if source in sources)
        return replace(self, **own, flagged=flagged, **_OF_ALL_COLUMNS)

    def pooled_rank(self, source: int) -> int | None:
        """Return the rank of the level that stands for any unknown one, if there is one."""
        return self.pooled[source] if self.pooled else None

    def capped(self, X: Floats) -> Floats:
        """Return encoded patients with any wild values at their bounds."""
        if self.caps:
            X = X.copy()
        for source, low, high in self.caps:
            X[:, self.own_features(source)] = X[:, self.own_features(source)].clip(low, high)
        return X

    @property
    def readings(self) -> list[Reading]:
        return [Reading(levels is not None, levels or ()) for levels in self.levels]

    def is_ordered(self, source: int) -> bool:
        return bool(self.orders and self.orders[source])

    def ranks_in_order(self, source: int) -> tuple[int, ...]:
        """Return the ranks of a column's levels, in the order in which people should see them."""
        if self.is_ordered(source):
            return self.orders[source]
        return tuple(range(len(self.levels[source] or ())))

    @cached_property
    def _own_features(self) -> list[slice]:
        flagged = set(self.flagged)
        slices = []
        start = 0
        for source, levels in enumerate(self.levels):
            stop = start + (1 if levels is None else max(len(levels) - 1, 0))
            slices.append(slice(start, stop))
            start = stop + (source in flagged)
        return slices

    def own_features(self, source: int) -> slice:
        """Those of one of the user's columns, without its flag."""
        return self._own_features[source]

    def column(self, X: Floats, source: int) -> Floats:
        """One of the user's columns: its numbers, or the ranks of its levels. Gaps are filled."""
        own = X[:, self.own_features(source)]
        return own @ np.arange(1.0, 1 + own.shape[1])

    def recorded(self, X: Floats, gaps: Bools | None, source: int) -> Floats:
        """The same, but with NaN in its `gaps` (n, columns)."""
        values = self.column(X, source)
        return values if gaps is None else np.where(gaps[:, source], np.nan, values)

    def with_value(self, X: Floats, source: int, value: float) -> Floats:
        """The same patients, all with this number or rank of a level. NaN stands for a gap."""
        X = X.copy()
        own = self.own_features(source)
        is_gap = np.isnan(value)
        if is_gap:
            value = self.fills[source]
        numeric = self.levels[source] is None
        X[:, own] = value if numeric else np.arange(1, 1 + own.stop - own.start) == value
        if source in self.flagged:
            X[:, own.stop] = is_gap
        return self._share_flags(X) if is_gap else X

    def _share_flags(self, X: Floats) -> Floats:
        """The data cannot tell apart flags that always went together, so each has a share."""
        for sources in self.together:
            flags = [self.own_features(source).stop for source in sources]
            X[:, flags] = X[:, flags].mean(axis=1, keepdims=True)
        return X

    def gaps(self, X: Floats, source: int) -> Bools:
        """The patients whom a column's flag marks in full."""
        if source not in self.flagged:
            return np.zeros(len(X), dtype=bool)
        return X[:, self.own_features(source).stop] == 1

    def all_gaps(self, X: Floats) -> Floats:
        """The same patients, flagged as lacking everything that can be."""
        X = X.copy()
        X[:, self.flags] = 1
        return X

    @property
    def flags(self) -> list[int]:
        """The features that flag gaps."""
        return [int(self.own_features(source).stop) for source in self.flagged]

    def _features_of(self, source: int) -> list[str]:
        name, levels = self.names[source], self.levels[source]
        own = [name] if levels is None else [f"{name}[{x}]" for x in levels[1:]]
        return [*own, f"{name} is missing"] if source in self.flagged else own

    @cached_property
    def sources(self) -> list[int]:
        """The column that each feature comes from."""
        return [j for j in range(len(self.names)) for _ in self._features_of(j)]

    @property
    def features(self) -> list[str]:
        return [feature for j in range(len(self.names)) for feature in self._features_of(j)]

    def select(self, choice: str | Sequence[Any], option: str) -> list[int]:
        """The features of the columns that `utility` or `accuracy` names."""
        if isinstance(choice, str):
            return [] if choice == "constant" else list(range(len(self.sources)))
        chosen = locate(choice, self.names, option)
        return [feature for feature, source in enumerate(self.sources) if source in chosen]

    def encode(self, table: Columns) -> Floats:
        """`table` is aligned, and has no gaps unless this encoder fills them."""
        filling = self.flagged or (self.fills and table.incomplete)
        if table.matrix is not None and not (any(self.levels) or filling):
            if not max(-table.matrix.min(initial=0), table.matrix.max(initial=0)) < _ENORMOUS:
                for column in table.columns:  # name the culprit
                    finite_numbers(column)
            return table.matrix
        check_fits(
            len(table) * len(self.sources),
            "X, once its levels are indicators,",
            "Group levels.",
            MAX_DATA,
        )
        matrix = np.zeros((len(table), len(self.sources)))
        for source, (column, levels) in enumerate(zip(table.columns, self.levels, strict=True)):
            require_usable(column, "Covariate")
            own, gaps = self.own_features(source), column.missing
            values = np.full(len(table), self.fills[source] if self.fills else 0.0)
            if levels is None:
                matrix[:, own.start] = np.where(gaps, values, finite_numbers(column))
            else:
                values[~gaps] = level_ranks(column.observed, levels, self.pooled_rank(source))
                matrix[values > 0, own.start + values[values > 0].astype(np.intp) - 1] = 1
            if source in self.flagged:
                matrix[:, own.stop] = gaps
        return self._share_flags(matrix)
