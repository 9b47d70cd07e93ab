"""Numbers that only name something, such as a patient or a hospital. Only their names tell."""

from __future__ import annotations

import re

import numpy as np

from fastcomp._data.columns import Column
from fastcomp._runtime.arrays import Floats

_ID = re.compile(r"(?i:(^|[\W_]|pt|pat|patient|subj|subject)id$|^unnamed: 0$)|[a-z]I[Dd]$")
_UNITS = (
    "hosp(ital)?|site|cent(er|re)|clinic|practice|facility|institution|inst|ward|provider|doctor"
    "|physician|clinician|surgeon|prescriber|pharmacy|region|district|county|country|cluster"
    "|npi|school|village|zip|postal|post(?=.?code)"
)
# The unit must be the whole name, for "days in hospital" is an amount.
_UNIT = re.compile(
    r"((study|trial|treating|admitting|referring|recruiting|index|gp)[\W_]?)?"
    rf"({_UNITS})([\W_]*(id|no|nr|num|number|code|key|name|#))?\.?",
    re.IGNORECASE,
)
_NAMES_A_UNIT = re.compile(rf"(^|[\W_])({_UNITS})($|[\W_])", re.IGNORECASE)
_AMOUNT = re.compile("day|stay|los|bed|size|volume|dist|time|visit|count|cost|age|score", re.I)
_MANY_LABELS = 20


def may_be_labels(name: str, values: Floats) -> bool:
    """Return whether many repeated whole numbers have a name that leaves it open."""
    if not _NAMES_A_UNIT.search(name) or _AMOUNT.search(name) or (values % 1).any():
        return False
    return _MANY_LABELS < len(np.unique(values)) <= len(values) / 2


def is_named_like_an_id(name: str) -> bool:
    return bool(_ID.search(name))


def refuse_numbered_labels(column: Column) -> None:
    """Refuse the numbers of hospitals and the like. A line through them adjusts for nothing."""
    is_named = is_named_like_an_id(column.name) or _UNIT.fullmatch(column.name.strip())
    if not is_named or (column.values % 1).any():
        return
    count = len(np.unique(column.values))
    if 2 < count <= len(column.values) / 2:
        raise ValueError(
            f"Column {column.name!r} has {count:,} different whole numbers, and would be fitted as "
            "a straight line. Are they labels, as of hospitals? Then make the column categorical, "
            'as with astype("category") in pandas or factor() in R. If they name patients, pass it '
            "as groups and drop it from X. If they are amounts, rename it."
        )
