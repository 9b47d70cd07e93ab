"""How large a cohort will be once it is encoded, so that too large a one need never be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastcomp._data.encoding import Encoder
from fastcomp._data.tables import Columns

_ROWS_IN_A_GLANCE = 200  # enough to tell which columns have many values


class Size(NamedTuple):
    patients: int
    arms: int
    terms: int  # of the design, with the intercept, and without any number that is constant
    n_values: tuple[int, ...]  # about how many each number, level and flag for gaps takes

    @classmethod
    def of(cls, encoder: Encoder, table: Columns, arms: int) -> Size:
        terms = 1 + len(encoder.flagged)
        n_values = [2] * len(encoder.flagged)
        step = 1 + len(table) // _ROWS_IN_A_GLANCE
        for column, levels in zip(table.columns, encoder.levels, strict=True):
            if levels:
                terms += len(levels) - 1
                n_values += [2] * (len(levels) - (len(levels) <= 2))  # one of two tells the other
            elif (count := len(np.unique(column.values[::step]))) > 1 or np.ptp(column.values):
                terms += 1
                n_values.append(count)
        return cls(len(table), arms, terms, tuple(n_values))
