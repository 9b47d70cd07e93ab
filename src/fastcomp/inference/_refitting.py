"""Run the refit bootstrap's draws, here or on an executor."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fastcomp._backends import load_engine
from fastcomp._cohort import Cohort
from fastcomp._limits import check_fits
from fastcomp._model import Applied
from fastcomp._options import Options, streams
from fastcomp._outcome_models import LinearOutcomes
from fastcomp._records import Plan, Problem, Refits, World
from fastcomp._tasks import progress_bar, run_tasks
from fastcomp._threads import serial_blas
from fastcomp.inference._world import CustomRefitter, make_world

if TYPE_CHECKING:
    from concurrent.futures import Executor

_EXECUTOR_TASKS = 64
_SECONDS_PER_BATCH = 0.5


@dataclass(frozen=True)
class Refitting:
    """Draw b depends on the seed and b alone, so any split of the draws gives the same result."""

    problem: Problem
    plan: Plan
    world: World
    refitter: CustomRefitter | None
    backend: str
    seed: int
    threads: int

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        applied: Applied,
        options: Options,
        problem: Problem,
        plan: Plan,
        seed: int,
        statistic_only: bool = False,
    ) -> Refitting:
        world, refitter = make_world(cohort, applied, options, statistic_only), None
        if not isinstance(applied.model.outcomes, LinearOutcomes):
            refitter = CustomRefitter(cohort, options.outcome_model, world.scales)
        return cls(problem, plan, world, refitter, options.backend, seed, options.threads)

    @property
    def purpose(self) -> str:
        return "test" if self.world.statistic_only else "bootstrap"

    def run(self, n_draws: int, executor: Executor | None, progress: bool | None) -> Refits:
        one = Refits.empty(1, self.problem, self.plan)
        check_fits(n_draws * (one.samples.size + one.beta.size + 20), "n_draws", "Use fewer draws.")
        refits, done = Refits.empty(n_draws, self.problem, self.plan), 0
        if executor is None:
            parts = self._batches(n_draws)
        else:  # the executor provides the parallelism
            job, size = replace(self, threads=1), -(-n_draws // _EXECUTOR_TASKS)
            shares = [(job, first, min(size, n_draws - first)) for first in range(0, n_draws, size)]
            parts = run_tasks(executor, draw_batch, shares)
        with progress_bar(n_draws, self.purpose, progress) as advance:
            for part in parts:
                refits.insert(done, part)
                done += len(part.beta)
                advance(len(part.beta))
        return refits

    def _batches(self, n_draws: int) -> Iterator[Refits]:
        first, size = 0, 2 * self.threads
        while first < n_draws:
            count, began = min(size, n_draws - first), time.perf_counter()
            yield draw_batch(self, first, count)
            first += count
            if time.perf_counter() - began < _SECONDS_PER_BATCH:
                size = min(4 * size, 4096)


def draw_batch(job: Refitting, first: int, count: int) -> Refits:
    generators = streams(job.seed, job.purpose, count, first)
    if job.backend == "compiled" and job.refitter is None:
        from fastcomp.kernels import _engine

        return _engine.refit_each(job.problem, job.plan, job.world, generators, job.threads)
    from fastcomp.reference._refit import refit_each

    with serial_blas():
        engine = load_engine(job.backend)
        return refit_each(engine, job.problem, job.plan, job.world, generators, job.refitter)


def convergence_note(refits: Refits) -> list[str]:
    failed = int((refits.figure("converged") == 0).sum())
    return [f"Newton-Raphson did not converge in {failed} draws."] if failed else []
