"""Read the columns that bar an arm, however they spell yes and no."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._data.columns import Column, is_number, require_usable
from fastcomp._data.tables import Columns
from fastcomp._runtime.cautions import listing

YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_PAIRS = {"no": "yes", "n": "y", "false": "true", "f": "t", "0": "1"}
_OPPOSITES = _PAIRS | {yes: no for no, yes in _PAIRS.items()}


def yes_no_column(column: Column) -> Column:
    """Return a contraindication's flag as ones and zeros."""
    start = f"Column {column.name!r} is in contraindications"
    if column.missing.any():
        raise ValueError(
            f"{start}, but is missing for {column.missing.sum()} of {len(column.values)} patients. "
            "A gap there is never filled in: find out the answer, set it to yes to be safe, or "
            "leave those rows out."
        )
    require_usable(column, "Covariate")
    labels, codes = column.as_labels()
    answers = [YES_NO.get(str(x).casefold(), float(x) if is_number(x) else -1) for x in labels]
    if others := [x for x, answer in zip(labels, answers, strict=True) if answer not in (0, 1)]:
        raise ValueError(
            f"{start}, so it must hold yes and no, 1 and 0, or True and False. It has "
            f"{listing(others, 4)}. Recode it, or add a column that says whether the arm is barred."
        )
    values = np.array(answers, dtype=np.float64)[codes]
    return Column(column.name, values, label_type=int if column.labels else column.label_type)


def spellings_of_answers(column: Column) -> tuple[Any, Any]:
    """Return the commonest way in which a flag says no, and yes. One that nobody has is guessed."""
    labels, codes = column.as_labels()
    answers = yes_no_column(column).values
    spellings: dict[int, Any] = {}
    for answer in np.unique(answers):
        label = labels[np.bincount(codes[answers == answer]).argmax()]
        spellings[int(answer)] = column.original(label)
    no, yes = (spellings[x] if x in spellings else _opposite(spellings[1 - x]) for x in (0, 1))
    return no, yes


def _opposite(answer: Any) -> Any:
    if not isinstance(answer, str):
        return not answer if isinstance(answer, bool) else int(not answer)
    other = _OPPOSITES.get(answer.strip().casefold(), "")
    return other.upper() if answer.isupper() else other.title() if answer.istitle() else other


def with_yes_no(table: Columns, sources: Sequence[int]) -> Columns:
    """Return the table with these columns as ones and zeros."""
    if not sources:
        return table
    columns = [yes_no_column(x) if j in sources else x for j, x in enumerate(table.columns)]
    return replace(table, columns=columns)
