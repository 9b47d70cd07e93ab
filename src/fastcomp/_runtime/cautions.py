"""How the package says that something is in doubt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


class FastcompWarning(UserWarning):
    """Something about the data or the fit that the numbers alone would hide."""


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a result.

    Attributes
    ----------
    code : str
        A stable name, for programs.
    message : str
        What was found and what to do about it, for people.
    """

    code: str
    message: str


def listing(items: Sequence[Any], limit: int = 6) -> str:
    return ", ".join(map(repr, items[:limit])) + (", ..." if len(items) > limit else "")
