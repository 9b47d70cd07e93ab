"""Run the kernels that every model shares."""

from __future__ import annotations

import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import run_kernel
from fastcomp.kernels._core import machine, weights


def all_below(array: Floats, bound: float) -> bool:
    return machine.sum_of_squares(array) < bound**2 or bool(np.abs(array).max() < bound)


def mean_weights(design: Floats, samples: Floats, threads: int) -> Floats:
    means = np.empty((len(design), samples.shape[1] + 1))
    run_kernel(
        lambda team, stop: weights.average(design, samples, means, team, stop),
        len(design) * (samples.size + 30 * len(samples)),
        threads if len(design) > 1024 else 1,
    )
    return means
