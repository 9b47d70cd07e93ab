"""Run the conditional logit's kernels."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.logit_records import LogitProblem, LogitRefits, LogitSample, LogitSolution
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp._runtime.threads import run_kernel
from fastcomp.kernels._logit import newton, refit
from fastcomp.kernels._logit.choices import BoundChoices


def fit_logit(
    problem: LogitProblem,
    ridge: Floats,
    start: Floats | None,
    threads: int,
    centre: Floats | None = None,
) -> LogitSolution:
    size, n = problem.size, len(problem.chosen)
    beta, information = np.empty(size), np.empty((size, size))
    arrays = ridge, np.zeros(size) if centre is None else centre, start, beta, information
    loglik, separated, converged = run_kernel(
        lambda team, stop: newton.fit(BoundChoices(problem, stop), *arrays, team),
        5 * (n * problem.n_arms * (size**2 / 2 + 50) + size**3),
        threads if n > 16_000 else 1,
    )
    return LogitSolution(beta, loglik, information, separated, converged)


def refit_logit_each(
    sample: LogitSample,
    ridges: Floats,
    centres: Floats,
    redrawn: Floats | None,
    streams: Streams,
    threads: int,
) -> LogitRefits:
    threads, refits = (
        min(threads, len(streams)),
        LogitRefits.empty(len(streams), sample, len(streams)),
    )
    if redrawn is not None:
        refits.lines[:] = redrawn
    counts = np.zeros((threads, len(sample.groups)), dtype=np.longlong)
    arguments = sample, ridges, centres, streams, refits, counts
    run_kernel(
        lambda team, stop: refit.refit_each(BoundChoices(sample.problem, stop), *arguments, team),
        np.inf,
        threads,
    )
    refits.counts[:] = counts.sum(axis=0)
    return refits
