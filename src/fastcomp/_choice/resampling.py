"""Run a bootstrap's draws in batches, here or on an executor."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.sharing import run_shared
from fastcomp._runtime.tasks import progress_bar

if TYPE_CHECKING:
    from concurrent.futures import Executor

Batch = TypeVar("Batch")
# From the number of the first draw, a count and threads. Draw b depends on the seed and b alone,
# so any split of the draws gives the same result.
Job = Callable[[int, int, int], Batch]

_EXECUTOR_TASKS = 64
_SECONDS_PER_BATCH = 0.5


def _draw_share(job: Job[Batch], first: int, count: int) -> Batch:
    with serial_blas():
        return job(first, count, 1)  # the executor provides the parallelism


@dataclass(frozen=True)
class Resampling:
    """What the user asked of `bootstrap` or `heterogeneity_test`."""

    method: str
    n_draws: int
    seed: int
    bandwidth: float | None
    executor: Executor | None
    progress: bool | None

    def batches(self, job: Job[Batch], label: str, threads: int) -> Iterator[tuple[int, Batch]]:
        """Each batch in order, with the number of its first draw."""
        parts = (
            self._locally(job, threads)
            if self.executor is None
            else self._remotely(job, self.executor)
        )
        with progress_bar(self.n_draws, label, self.progress) as advance:
            for first, count, batch in parts:
                yield first, batch
                advance(count)

    def _locally(self, job: Job[Batch], threads: int) -> Iterator[tuple[int, int, Batch]]:
        first, size = 0, 2 * threads
        while first < self.n_draws:
            count, began = min(size, self.n_draws - first), time.perf_counter()
            yield first, count, job(first, count, threads)
            first += count
            if time.perf_counter() - began < _SECONDS_PER_BATCH:
                size = min(4 * size, 4096)

    def _remotely(self, job: Job[Batch], executor: Executor) -> Iterator[tuple[int, int, Batch]]:
        total, size = self.n_draws, -(-self.n_draws // _EXECUTOR_TASKS)
        shares = [(first, min(size, total - first)) for first in range(0, total, size)]
        batches = run_shared(executor, partial(_draw_share, job), shares)
        return ((*share, batch) for share, batch in zip(shares, batches, strict=True))
