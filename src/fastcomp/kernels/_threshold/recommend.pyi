import numpy as np

from fastcomp._runtime.arrays import Floats

def two_outcomes(
    design: Floats, contrasts: Floats, theta: Floats, treat: np.ndarray, n_threads: int
) -> float: ...
