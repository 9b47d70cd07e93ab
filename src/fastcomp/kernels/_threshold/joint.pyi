import numpy as np
from numpy.typing import NDArray

from fastcomp._engine.threshold_records import JointProblem
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp.kernels._threshold.problem import BoundProblem

def run(
    bound: BoundProblem,
    source: JointProblem,
    length: int,
    generators: Streams,
    states: Floats,
    acceptance: Floats,
    done: NDArray[np.longlong],
    n_threads: int,
) -> bool: ...
