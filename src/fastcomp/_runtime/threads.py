"""How many threads to use, and how to run a kernel on them safely."""

from __future__ import annotations

import functools
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fastcomp._runtime.arguments import is_whole
from fastcomp._runtime.blas import serial_blas

Task = TypeVar("Task")
Result = TypeVar("Result")
StopFlag = NDArray[np.intc]

# Work is a rough count of multiply-adds.
_WORTH_THREADS = 2e6
_WORTH_WATCHING = 2e8


@functools.cache
def _available_cores() -> int:
    """Return the cores that this process may use, by its affinity and any container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


def default_threads() -> int:
    limit = _available_cores()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        limit = min(limit, int(asked))
    return limit


def count_threads(n_jobs: int | None, name: str = "n_jobs") -> int:
    """None and -1 mean the default, -2 one fewer, and so on."""
    if n_jobs is None:
        return default_threads()
    if not is_whole(n_jobs) or n_jobs == 0:
        raise ValueError(f"{name} must be None or a non-zero integer, not {n_jobs!r}.")
    return min(int(n_jobs), 1024) if n_jobs > 0 else max(1, default_threads() + 1 + int(n_jobs))


class _Host:
    """A thread that runs kernels in turn. GNU OpenMP keeps its pool for as long as that lives."""

    def __init__(self) -> None:
        self.calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._serve, name="fastcomp")

    def _serve(self) -> None:
        while call := self.calls.get():
            call()

    def submit(self, call: Callable[[], None]) -> None:
        self.calls.put(call)
        if self.thread.ident is None:
            self.thread.start()

    def close(self) -> None:
        self.calls.put(None)
        if self.thread.is_alive():
            self.thread.join()


_host: ContextVar[_Host | None] = ContextVar("host", default=None)
_shared_stop: ContextVar[StopFlag | None] = ContextVar("stop", default=None)  # within `in_order`


@contextmanager
def one_team() -> Iterator[_Host]:
    """Let the kernels inside share their threads, for starting those outlasts a short kernel."""
    if host := _host.get():
        yield host
        return
    token = _host.set(host := _Host())
    try:
        yield host
    finally:
        _host.reset(token)
        host.close()


def run_kernel(
    kernel: Callable[[int, StopFlag], Result],
    work: float,
    threads: int,
    watch: Callable[[], object] = lambda: None,
) -> Result:
    """Call `kernel(threads, stop)`, and `watch` now and then while it is long in returning.

    Long or parallel work runs on a thread of its own. That leaves this one free to hear Ctrl-C,
    and GNU OpenMP's pool ends with the thread that made it, so a later fork inherits no dead pool.
    """
    if (shared := _shared_stop.get()) is not None:
        return kernel(1, shared)
    stop = np.zeros(1, dtype=np.intc)
    if work < _WORTH_THREADS or (threads == 1 and work < _WORTH_WATCHING):
        return kernel(1, stop)
    results: list[Result] = []
    errors: list[BaseException] = []
    finished = threading.Event()

    def call() -> None:
        try:
            results.append(kernel(threads, stop))
        except BaseException as error:
            errors.append(error)
        finished.set()

    with one_team() as host:
        try:
            host.submit(call)
            while not finished.wait(0.05):
                watch()
        finally:
            stop[0] = 1
    if errors:
        raise errors[0]
    return results[0]


def _awaited(future: Future[Result]) -> Result:
    while not wait([future], 0.05).done:  # a wait without end is deaf to Ctrl-C on Windows
        pass
    return future.result()


def in_order(
    job: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Generator[Result, None, None]:
    """Each task's result in turn, with the next few under way on other threads.

    The kernels in a task then have one thread. Closing the generator stops them.
    """
    if threads == 1:
        yield from map(job, tasks)
        return
    stop = np.zeros(1, dtype=np.intc)
    pending: deque[Future[Result]] = deque()

    def run(task: Task) -> Result:
        _shared_stop.set(stop)
        with serial_blas():  # some libraries have a limit for each thread
            return job(task)

    pool = ThreadPoolExecutor(threads, "fastcomp")
    try:
        for task in tasks:
            pending.append(pool.submit(copy_context().run, run, task))
            if len(pending) > 2 * threads:
                yield _awaited(pending.popleft())
        while pending:
            yield _awaited(pending.popleft())
    finally:
        stop[0] = 1
        pool.shutdown(cancel_futures=True)
