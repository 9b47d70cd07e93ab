"""Long runs: a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PROGRESS: ContextVar[bool | None] = ContextVar("progress", default=None)
# Within `one_bar`, what moves it on by a share of the present step.
_OUTER_BAR: ContextVar[Callable[[float], Any] | None] = ContextVar("outer bar", default=None)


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
def progress_bar(
    total: float, label: str, show: bool | None, **style: Any
) -> Iterator[Callable[[Any], Any]]:
    """By default it shows on a terminal or in a notebook, once a run has taken a second."""
    show = _PROGRESS.get() if show is None else show
    if not (_watched() if show is None else show):
        yield lambda count: None
        return
    if outer := _OUTER_BAR.get():
        yield lambda count: outer(count / total)
        return
    if "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]

    with tqdm(total=total, desc=label, delay=0 if show else 1, leave=False, **style) as bar:
        yield bar.update


@contextmanager
def one_bar(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """A bar for several steps, which their own bars move in place of showing themselves.

    It yields a function that starts the next step, given the share of the whole at which that ends.
    """
    start = done = end = 0.0
    layout = "{l_bar}{bar}| {elapsed}"
    with default_progress(show), progress_bar(1, label, None, bar_format=layout) as advance:

        def move(share_of_step: float) -> None:
            nonlocal done
            before, done = done, min(done + share_of_step * (end - start), end)
            advance(done - before)

        def start_step(until: float) -> None:
            nonlocal start, end
            move(1)
            start, end = end, until

        token = _OUTER_BAR.set(move)
        try:
            yield start_step
        finally:
            _OUTER_BAR.reset(token)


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
