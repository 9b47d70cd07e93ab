"""Long runs: a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PROGRESS: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def default_progress(show: bool | None) -> Iterator[None]:
    """For the bars within that are not told whether to show. None leaves things as they are."""
    token = _PROGRESS.set(_PROGRESS.get() if show is None else show)
    try:
        yield
    finally:
        _PROGRESS.reset(token)


def _watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stderr, or it is closed
        return False


@contextmanager
def progress_bar(total: int, label: str, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """By default it shows on a terminal or in a notebook, once a run has taken a second."""
    show = _PROGRESS.get() if show is None else show
    if not (_watched() if show is None else show):
        yield lambda count: None
        return
    if "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]

    with tqdm(total=total, desc=label, delay=0 if show else 1, leave=False) as bar:
        yield bar.update


@contextmanager
def counted_progress(total: int, label: str, counts: Any) -> Iterator[Callable[[], None]]:
    """A bar, and a function that brings it up to the sum of an array that a kernel is writing."""
    shown = 0
    with progress_bar(total, label, None) as advance:

        def catch_up() -> None:
            nonlocal shown
            before, shown = shown, int(counts.sum())
            advance(shown - before)

        yield catch_up
