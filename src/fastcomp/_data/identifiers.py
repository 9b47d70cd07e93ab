"""Numbers that only name something, such as a patient or a hospital. Only their names tell."""

from __future__ import annotations

import re

import numpy as np

from fastcomp._data.columns import Column

_ID = re.compile(r"(?i:(^|[\W_]|pt|pat|patient|subj|subject)id$|^unnamed: 0$)|[a-z]I[Dd]$")
_UNITS = (
    "hosp(ital)?|site|cent(er|re)|clinic|practice|facility|institution|inst|ward|provider|doctor"
    "|physician|clinician|surgeon|prescriber|pharmacy|region|district|county|country|cluster"
    "|school|village|zip|postal|post(?=.?code)"
)
# The unit must be the whole name, for "days in hospital" is an amount.
_UNIT = re.compile(
    r"((study|trial|treating|admitting|referring|index)[\W_]?)?"
    rf"({_UNITS})([\W_]?(id|no|nr|num|number|code))?\.?",
    re.IGNORECASE,
)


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
