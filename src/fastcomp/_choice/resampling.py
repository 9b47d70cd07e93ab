"""Run a bootstrap's draws in batches, here or on an executor."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from fastcomp._engine.threshold_records import RefitRecord
from fastcomp._runtime.arrays import Streams
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.sharing import run_shared
from fastcomp._runtime.tasks import default_progress, progress_bar

if TYPE_CHECKING:
    from concurrent.futures import Executor

# Refits once for each stream, on so many threads.
Job = Callable[[Streams, int], RefitRecord]

# How the draws are split never changes them.
_EXECUTOR_TASKS = 64  # enough to keep a cluster busy, and few enough that overhead is small
_SECONDS_PER_BATCH = 0.5  # batches grow until one takes this long, so that progress still shows
_LARGEST_BATCH = 4096  # draws, which bounds the memory in use


def _draw(job: Job, seed: int, purpose: str, threads: int, first: int, count: int) -> RefitRecord:
    """Return `count` draws from `first` on. Draw b's stream depends on the seed and b alone."""
    with serial_blas(), default_progress(False):
        return job(streams(seed, purpose, count, first), threads)


@dataclass(frozen=True)
class Resampling:
    """What the user asked of `bootstrap` or `heterogeneity_test`."""

    method: str
    n_draws: int
    seed: int
    bandwidth: float | None
    executor: Executor | None
    progress: bool | None

    def fill(self, refits: RefitRecord, job: Job, purpose: str, threads: int) -> None:
        """Overwrite `refits` with all the draws."""
        if self.executor is None:
            batches = self._locally(partial(_draw, job, self.seed, purpose, threads), threads)
        else:  # it provides the parallelism
            draw = partial(_draw, job, self.seed, purpose, 1)
            batches = run_shared(self.executor, draw, self._tasks())
        done = 0
        with progress_bar(self.n_draws, purpose, self.progress) as advance:
            for batch in batches:
                refits.insert(done, batch)
                done += len(batch.figures)
                advance(len(batch.figures))

    def _tasks(self) -> list[tuple[int, int]]:
        """Return the first draw and the number of draws of each of an executor's tasks."""
        size = math.ceil(self.n_draws / _EXECUTOR_TASKS)
        return [(first, min(size, self.n_draws - first)) for first in range(0, self.n_draws, size)]

    def _locally(
        self, draw: Callable[[int, int], RefitRecord], threads: int
    ) -> Iterator[RefitRecord]:
        """Yield the draws in batches, which grow while they are quick."""
        first = 0
        size = 2 * threads
        while first < self.n_draws:
            count = min(size, self.n_draws - first)
            began = time.perf_counter()
            yield draw(first, count)
            first += count
            if time.perf_counter() - began < _SECONDS_PER_BATCH:
                size = min(4 * size, _LARGEST_BATCH)
