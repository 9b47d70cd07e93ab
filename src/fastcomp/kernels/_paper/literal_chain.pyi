import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._threshold.problem import BoundProblem

def metropolis_each(
    bound: BoundProblem,
    start: Floats,
    steps: Floats,
    uniforms: Floats,
    accepted: np.ndarray,
    theta: Floats,
    beta: Floats,
    loglik: Floats,
    converged: np.ndarray,
    n_threads: int,
) -> None: ...
