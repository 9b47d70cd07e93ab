"""Refuse the logical values of R, where a missing one may have been lost on the way.

The package reticulate turns a logical NA into TRUE in a vector and, unless it is told to use
pandas' nullable types, into FALSE in a data frame. Nothing in the values shows that. But it calls
Python with no frames of the user's on the stack, so the caller can be told.
"""

from __future__ import annotations

import sys
import traceback

_NOT_THE_USERS = "fastcomp", "contextlib", "rpytools"


def _is_called_from_r() -> bool:
    if "rpytools" not in sys.modules:
        return False
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return all(module.partition(".")[0] in _NOT_THE_USERS for module in modules)


def refuse_r_logicals(name: str) -> None:
    """Refuse a column of True and False that has no way to mark a gap, if R passed it."""
    if _is_called_from_r():
        raise ValueError(
            f"Column {name!r} is a logical from R, whose NA would arrive as TRUE or FALSE. Pass "
            "as.integer() of it. Or set options(reticulate.pandas_use_nullable_dtypes = TRUE), "
            "which needs reticulate 1.32 or later, and pass it in a data frame."
        )
