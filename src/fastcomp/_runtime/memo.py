"""Keep a costly result for as long as the object that it was worked out from."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


def kept_on(owner: Any, key: Hashable, compute: Callable[[], Value]) -> Value:
    """Return what `compute` gives, which is called only once for this owner and key."""
    results = vars(owner).setdefault("_memoised", {})
    if key not in results:
        results[key] = compute()
    return cast(Value, results[key])


def memoised(function: Function) -> Function:
    """Cache a function's results on its first argument, as `cached_property` does for a property.

    The other arguments must be hashable, and given by position. `functools.cache` would need to
    hash the first one too, and would keep its patients in memory after the analysis had ended.
    """
    name = f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def cached(owner: Any, *arguments: Any) -> Any:
        return kept_on(owner, (name, *arguments), lambda: function(owner, *arguments))

    return cast(Function, cached)
