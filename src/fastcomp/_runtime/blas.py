"""Hold BLAS to one thread while fastcomp works. threadpoolctl cannot reach Apple's Accelerate."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_Held = dict[str, tuple[Any, int]]  # each library and the threads that it had, by its path


def _set_threads(library: Any, threads: int) -> None:
    library.set_num_threads(threads)
    # That made this thread OpenBLAS's owner, and every other thread's limit would be ignored.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _is_per_thread(library: Any) -> bool:
    """Return whether its limit is only the calling thread's, as MKL's and OpenMP's are."""
    if library.internal_api == "openblas":  # Microsoft's OpenMP has one limit for the process
        return library.threading_layer == "openmp" and sys.platform != "win32"
    return bool(library.internal_api == "mkl")


class _BlasLimit:
    """Where a limit is the whole process's, the first caller sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = self.modules = 0
        self.libraries: list[Any] = []
        self.shared: _Held = {}
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: setattr(self, "lock", threading.Lock()))

    def hold(self) -> _Held:
        """Set every limit, and return those that the calling thread must lift itself."""
        # A library arrives with an import, and the search for them is slow.
        if self.modules != len(sys.modules):
            from threadpoolctl import ThreadpoolController

            self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self.modules = len(sys.modules)
        own: _Held = {}
        for library in self.libraries:
            held = own if _is_per_thread(library) else self.shared
            if (threads := library.num_threads) > 1 and library.filepath not in held:
                _set_threads(library, 1)
                if library.num_threads == 1:  # or else another thread's own limit is in force
                    held[library.filepath] = library, threads
        return own


def _lift(held: _Held) -> None:
    while held:
        _set_threads(*held.popitem()[1])


_blas = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Idle BLAS threads spin on the cores that the kernels need, and reorder sums."""
    with _blas.lock:
        own = _blas.hold()
        _blas.holders += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.holders -= 1
            _lift(own)
            if _blas.holders == 0:
                _lift(_blas.shared)
