"""Checks of single arguments, with messages that name them."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def one_of(name: str, value: Any, choices: Iterable[str], hint: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}{hint}, not {value!r}.")
    return value


def true_or_false(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def is_whole(value: Any) -> bool:
    """Return whether it is an integer, or a float that equals one, as R writes every number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or float(value).is_integer()


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if not is_whole(value) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, and the limit is {most:,}. Lower it.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number above {low} and below {high}, not {value!r}.")
    return float(value)


def column_list(name: str, value: Any, of: str = "column names or positions") -> tuple[Any, ...]:
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise ValueError(f"{name} must be a list of {of}, not {value!r}.")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in value)


def as_list(value: Any) -> Any:
    """Return a lone name as a list of one, and anything else as it is."""
    return [value] if np.isscalar(value) else value


def covariate_choice(name: str, value: Any) -> str | tuple[Any, ...]:
    if isinstance(value, str):
        return one_of(name, value, ("covariates", "constant"), " or a list of columns")
    return column_list(name, value)
