from collections.abc import Sequence

import numpy as np

from fastcomp._engine.records import JointProblem
from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._problem import BoundProblem

def run(
    bound: BoundProblem,
    source: JointProblem,
    length: int,
    generators: Sequence[np.random.Generator],
    states: Floats,
    acceptance: Floats,
    n_threads: int,
) -> bool: ...
