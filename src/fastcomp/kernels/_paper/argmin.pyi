import numpy as np

from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import StopFlag

def argmin_each(
    features: Floats,
    basis: Floats,
    z: Floats,
    stages: np.ndarray,
    u: Floats,
    solved: np.ndarray,
    n_threads: int,
    stop: StopFlag,
) -> None: ...
def evaluate_each(
    loadings: Floats, terms: Floats, points: Floats, out: Floats, n_threads: int, stop: StopFlag
) -> None: ...
