"""Run many small tasks of one large job on an executor, sending the job about once to each worker.

An executor has no way to broadcast. So a worker keeps the job that it was last sent, tasks name
it by a token, and a task that finds it missing is sent again with the job attached.
"""

from __future__ import annotations

import os
import threading
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

_IDLE_SECONDS = 10.0  # after which a worker forgets a job, and the patients' data in it


@dataclass
class _Held:
    job: Callable[..., Any]
    running: int = 0
    last_used: float = 0.0


_jobs: dict[str, _Held] = {}  # by token
_lock = threading.Lock()


def _forget_when_idle(token: str) -> None:
    while True:
        with _lock:
            if (held := _jobs.get(token)) is None:
                return
            left = (
                _IDLE_SECONDS if held.running else held.last_used + _IDLE_SECONDS - time.monotonic()
            )
            if left <= 0:
                del _jobs[token]
                return
        del held  # so that a job which is dropped meanwhile is really gone
        time.sleep(left)


def _run_share(token: str, job: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> Any:
    """The task's result, or None if this worker lacks the job."""
    with _lock:
        if token not in _jobs:
            if job is None:
                return None
            _jobs[token] = _Held(job)
            threading.Thread(target=_forget_when_idle, args=(token,), daemon=True).start()
        held = _jobs[token]
        held.running += 1
    try:
        return held.job(*arguments)
    finally:
        with _lock:
            held.running, held.last_used = held.running - 1, time.monotonic()


def _after_fork() -> None:
    """A child has none of the threads that would forget its parent's jobs, or release the lock."""
    global _lock
    _lock = threading.Lock()
    _jobs.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_executor(executor: Executor | None) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")


def _count_workers(executor: Executor) -> int:
    if client := getattr(executor, "_client", None):  # Dask's
        return max(1, sum(client.nthreads().values()))
    return getattr(executor, "_max_workers", None) or max(4, os.cpu_count() or 1)


def run_shared(
    executor: Executor | None, job: Callable[..., Any], shares: Sequence[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """`job(*share)` for each share, in order. No result may be None."""
    if executor is None:
        yield from (job(*share) for share in shares)
        return
    token = uuid.uuid4().hex
    running: dict[Future[Any], int] = {}
    results: dict[int, Any] = {}
    sent = workers = 0

    def submit(number: int, attached: bool) -> None:
        running[executor.submit(_run_share, token, job if attached else None, shares[number])] = (
            number
        )

    try:
        for wanted in range(len(shares)):
            while wanted not in results:
                before, workers = workers, _count_workers(executor)  # some may still be starting
                while sent < len(shares) and len(running) < workers:
                    submit(sent, len(running) >= before)
                    sent += 1
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    number, result = running.pop(future), future.result()
                    if result is None:
                        submit(number, True)
                    else:
                        results[number] = result
            yield results.pop(wanted)
    finally:
        for future in running:
            future.cancel()
        with _lock:
            _jobs.pop(token, None)  # threads share this process
