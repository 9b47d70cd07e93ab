"""Turn columns into numbers, the same way at fitting and at prediction."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcomp._data.columns import Column, Columns, Label
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing

_MAX_TEXT_LEVELS = 30
_MAX_DECLARED_LEVELS = 200
_DATE = re.compile(
    r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3})\1\d{2,4}([ T].*)?|\d{4}-\d\d|\d{1,2}:\d\d.*"
    r"|\d{1,2} ?[a-z]{3,9} ?\d{4}|[a-z]{3,9}\.? \d{1,2},? \d{4}",
    re.IGNORECASE,
)
_NEARLY_A_NUMBER = re.compile(r"[-+−<>=≤≥~$€£('\s]*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[%$€£)+]?", re.I)
_YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def require_usable(column: Column, role: str) -> None:
    if column.unusable:
        raise ValueError(
            f"{role} column {column.name!r} holds {column.unusable}. "
            "Convert it to numbers or labels (days since a start, for a date), or drop it."
        )


def _spelling(label: Label) -> str:
    """Without case, spaces, invisible characters, a final full stop or Unicode's variant forms."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".")
    return "".join(c for c in text if unicodedata.category(c) not in ("Zs", "Cc", "Cf"))


def reject_variant_spellings(name: str, labels: Sequence[Label]) -> None:
    """Merging them would be a guess: 'Male' is 'male', but genotype 'Aa' is not 'AA'."""
    seen: dict[str, Label] = {}
    for label in labels:
        first = seen.setdefault(_spelling(label), label)
        if first != label:
            raise ValueError(
                f"Column {name!r} has the labels {first!r} and {label!r}, which differ only by "
                "case, spaces or typography. Spell them alike, or rename one if they differ."
            )


def _not_numbers(column: Column, advice: str) -> ValueError:
    labels = [x for x in column.as_labels()[0] if _from_text(x) is None] or column.as_labels()[0]
    return ValueError(
        f"Column {column.name!r} should hold numbers but has text such as {listing(labels, 3)}. "
        f"Convert it to numbers (with a point for decimals and no units){advice}."
    )


def _from_text(label: Label) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None


def _finite_numbers(column: Column, advice: str = "") -> Floats:
    values = column.as_numbers()
    if values is None:
        raise _not_numbers(column, advice)
    if len(values) and not -1e100 < values.min() <= values.max() < 1e100:
        raise ValueError(
            f"Column {column.name!r} has infinite or enormous values, first in row "
            f"{np.argmax(np.abs(values) >= 1e100)}. Correct them, or mark them as missing."
        )
    return values


def outcome_numbers(column: Column) -> Floats:
    require_usable(column, "Outcome")
    if column.labels is not None:
        labels, codes = column.as_labels()
        answers = [_YES_NO.get(str(label).casefold()) for label in labels]
        if None not in answers:
            return np.array(answers, dtype=np.float64)[codes]
    return _finite_numbers(column, ", or to yes and no")


def _learn_levels(column: Column) -> tuple[Label, ...] | None:
    require_usable(column, "Covariate")
    if column.labels is None:
        return None
    labels, codes = column.as_labels()
    if not column.declared:
        if len(labels) <= 2 and column.as_numbers() is not None:
            return None
        counts = np.bincount(codes)
        if counts @ [bool(_DATE.fullmatch(str(x))) for x in labels] > len(codes) / 2:
            raise ValueError(
                f"Column {column.name!r} looks like dates or times ({listing(labels, 2)}). "
                "Convert it to a number, such as days since a start, or drop it."
            )
        if counts @ [bool(_NEARLY_A_NUMBER.fullmatch(str(x))) for x in labels] > len(codes) / 2:
            raise _not_numbers(column, ", drop it if it is an ID, or make it categorical")
    limit = _MAX_DECLARED_LEVELS if column.declared else _MAX_TEXT_LEVELS
    if len(labels) > min(limit, max(10, len(codes) // 5)):
        raise ValueError(
            f"Column {column.name!r} has {len(labels)} levels in {len(codes)} rows "
            f"({listing(labels, 3)}). Drop it if it is an ID, convert it if it holds numbers, or "
            f"group its levels. Text may have {_MAX_TEXT_LEVELS} levels and a categorical column "
            f"{_MAX_DECLARED_LEVELS}, at five rows a level."
        )
    reject_variant_spellings(column.name, labels)
    return tuple(labels)


def locate(wanted: Sequence[Any], names: Sequence[str], option: str) -> list[int]:
    """Positions of columns given by name or by position."""
    found = []
    for item in wanted:
        integer = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if str(item) in names:
            found.append(names.index(str(item)))
        elif integer and -len(names) <= item < len(names):
            found.append(int(item) % len(names))
        else:
            raise ValueError(
                f"{option} names the unknown column {item!r}. Use one of {listing(names, 20)}, "
                f"or a position from 0 to {len(names) - 1}."
            )
    return sorted(set(found))


def align(table: Columns, names: Sequence[str], by_name: bool, role: str) -> Columns:
    """The columns that were fitted, in their order."""
    if by_name and table.named:
        absent = [name for name in names if name not in table.names]
        if absent:
            raise ValueError(f"{role} lacks the fitted column {listing(absent)}. Add it.")
        columns = [table.columns[table.names.index(name)] for name in names]
        return Columns(columns, True, table.indexes)
    if len(table.columns) != len(names):
        raise ValueError(
            f"{role} has {len(table.columns)} columns, but the rule was fitted on {len(names)} "
            f"({listing(names)}). Pass those, in that order."
        )
    return table


@dataclass(frozen=True)
class Encoder:
    """Numbers pass through. A categorical column becomes indicators of all but its first level."""

    names: tuple[str, ...]
    levels: tuple[tuple[Label, ...] | None, ...]
    named: bool

    @classmethod
    def learn(cls, table: Columns) -> Encoder:
        return cls(tuple(table.names), tuple(map(_learn_levels, table.columns)), table.named)

    @property
    def sources(self) -> list[int]:
        """The column that each feature comes from."""
        widths = [1 if levels is None else len(levels) - 1 for levels in self.levels]
        return [j for j, width in enumerate(widths) for _ in range(width)]

    @property
    def features(self) -> list[str]:
        return [
            feature
            for name, levels in zip(self.names, self.levels, strict=True)
            for feature in ([name] if levels is None else [f"{name}[{x}]" for x in levels[1:]])
        ]

    def select(self, choice: str | Sequence[Any], option: str) -> list[int]:
        """The features of the columns that `utility` or `accuracy` names."""
        if isinstance(choice, str):
            return [] if choice == "constant" else list(range(len(self.sources)))
        chosen = locate(choice, self.names, option)
        return [feature for feature, source in enumerate(self.sources) if source in chosen]

    def encode(self, table: Columns) -> Floats:
        """`table` is aligned, and nothing in it is missing."""
        if table.matrix is not None and not any(self.levels):
            if not -1e100 < table.matrix.min(initial=0) <= table.matrix.max(initial=0) < 1e100:
                for column in table.columns:  # name the culprit
                    _finite_numbers(column)
            return table.matrix
        matrix, at = np.zeros((len(table), len(self.sources))), 0
        for column, levels in zip(table.columns, self.levels, strict=True):
            require_usable(column, "Covariate")
            if levels is None:
                matrix[:, at] = _finite_numbers(column)
                at += 1
                continue
            labels, codes = column.as_labels()
            position = {str(level): rank for rank, level in enumerate(levels)}
            ranks = [levels.index(x) if x in levels else position.get(str(x), -1) for x in labels]
            if -1 in ranks:
                raise ValueError(
                    f"Column {column.name!r} has the level {labels[ranks.index(-1)]!r}, which the "
                    f"rule has not seen. Recode it as one of {listing(levels, 12)}, or refit."
                )
            rank = np.array(ranks, dtype=np.intp)[codes]
            matrix[rank > 0, at + rank[rank > 0] - 1] = 1
            at += len(levels) - 1
        return matrix
