"""Find the columns that `analyze` was told of, and check the part that each is to play."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastcomp._data.reading import UserData
from fastcomp._data.survival import Survival
from fastcomp._data.tables import find_columns
from fastcomp._runtime.arguments import as_list, column_list
from fastcomp._runtime.cautions import listing

_DIRECTIONS = "higher", "lower"


class Frame:
    """The user's table, and the parts that its columns have been given."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._source = find_columns(frame, "The frame", "")
        self._parts: dict[str, str] = {}
        if not self._source.named:
            raise TypeError(
                "analyze needs a data frame, or a dictionary of columns by name. For arrays, fit a "
                "LogitRule and use the separate functions."
            )

    def _require(self, option: str, name: Any) -> None:
        if not np.isscalar(name):
            raise TypeError(f"{option} takes the name of a column, not {type(name).__name__}.")
        names = self._source.names
        if str(name) not in names:
            by_lower_case = {x.casefold(): x for x in names}
            close = difflib.get_close_matches(str(name).casefold(), by_lower_case, 1)
            remedy = f"Did you mean {by_lower_case[close[0]]!r}?" if close else "Add it."
            raise ValueError(
                f"{option} names the column {name!r}, which the frame lacks. {remedy} Its columns "
                f"are {listing(names, 20)}."
            )
        if names.count(str(name)) > 1:
            raise ValueError(f"The frame has several columns named {name!r}. Rename or drop one.")

    def column(self, option: str, name: Any) -> Any:
        self._require(option, name)
        return self._frame[name]

    def column_or_values(self, option: str, given: Any) -> Any:
        return self.column(option, given) if isinstance(given, str) else given

    def require_covariates(self, option: str, given: Any, covariates: list[str]) -> None:
        """Refuse an option that names one of the frame's other columns."""
        if isinstance(given, Mapping):
            for entry in given.values():
                self.require_covariates(option, entry, covariates)
        elif isinstance(given, str | list | tuple):
            others = set(self._source.names) - {*covariates, "constant", "covariates"}
            for name in as_list(given):
                if isinstance(name, str) and name in others:
                    raise ValueError(f"{option} names the column {name!r}. Add it to covariates.")

    def _outcome(self, name: Any, entry: Any) -> Any:
        def part_of_survival(role: str, column: str) -> Any:
            if role != "entry":  # which, like an age, is known beforehand
                self._parts[column] = f"the {role} of the outcome {name!r}"
            return self.column(f"The {role} of {name!r}", column)

        if isinstance(entry, Survival):
            return entry._in_frame(part_of_survival)
        if not (isinstance(entry, str) and entry in _DIRECTIONS):
            given = repr(entry) if np.isscalar(entry) or entry is None else type(entry).__name__
            raise ValueError(
                f'The direction of the outcome {name!r} is {given}. Say which is better: "higher" '
                'or "lower". For a censored time, give a fastcomp.Survival.'
            )
        self._parts[str(name)] = "an outcome"
        return self.column("outcomes", name)

    def data(self, treatment: Any, covariates: Any, outcomes: Any) -> UserData:
        """Return the three inputs of a fit, once no column has two parts."""
        if not isinstance(outcomes, Mapping):
            first = next(iter(column_list("outcomes", as_list(outcomes))), "cost")
            raise TypeError(
                "outcomes must say which way each is better, as in "
                f'outcomes={{{first!r}: "lower", ...}} or "higher".'
            )
        if len(outcomes) < 2:
            raise ValueError(
                f"outcomes has {listing(list(outcomes)) or 'none'}, but a trade-off needs two. To "
                "study one alone, add a column 'burden' that is 1 for the treated and 0 for the "
                "rest, of which lower is better."
            )
        results = {name: self._outcome(name, entry) for name, entry in outcomes.items()}
        arms = self.column("treatment", treatment)
        if part := self._parts.get(str(treatment)):
            raise ValueError(
                f"The treatment {treatment!r} is also {part}. Take it out of outcomes. For the "
                "burden of treating, add a copy under another name."
            )
        self._parts[str(treatment)] = "the treatment"
        names = column_list("covariates", as_list(covariates), "column names")
        if not names:
            raise ValueError("covariates is empty. Name what was known when the arm was chosen.")
        for name in names:
            self._require("covariates", name)
            if part := self._parts.get(str(name)):
                raise ValueError(
                    f"The column {name!r} is {part}, and so cannot be a covariate. Take it out of "
                    "covariates, which must have been known before the arm was chosen."
                )
        X = self._source.select(list(dict.fromkeys(map(str, names))), by_name=True)
        return UserData(X, arms, results)
