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
from typing import Any

_IDLE_SECONDS = 10.0  # after which a worker forgets a job, and the patients' data in it
_jobs: dict[str, tuple[Callable[..., Any], float]] = {}  # by token, with when to forget it


def _forget_when_idle(token: str) -> None:
    while (left := _jobs.get(token, (None, 0))[1] - time.monotonic()) > 0:
        time.sleep(min(left, _IDLE_SECONDS))
    _jobs.pop(token, None)


def _run_share(token: str, job: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> Any:
    """The task's result, or None if this worker lacks the job."""
    held = _jobs.get(token)
    if (job := job or (held and held[0])) is None:
        return None
    _jobs[token] = job, float("inf")
    if not held:
        threading.Thread(target=_forget_when_idle, args=(token,), daemon=True).start()
    try:
        return job(*arguments)
    finally:
        _jobs[token] = job, time.monotonic() + _IDLE_SECONDS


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
    token, workers = uuid.uuid4().hex, _count_workers(executor)
    running: dict[Future[Any], int] = {}
    results: dict[int, Any] = {}
    sent = 0

    def submit(number: int, attached: bool) -> None:
        running[executor.submit(_run_share, token, job if attached else None, shares[number])] = (
            number
        )

    try:
        for wanted in range(len(shares)):
            while wanted not in results:
                while sent < len(shares) and len(running) < workers:
                    submit(sent, sent < workers)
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
        _jobs.pop(token, None)  # threads share this process
