from collections.abc import Sequence

import numpy as np

from fastcomp._engine.records import Plan
from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._problem import BoundProblem

class BoundPlan:
    def __init__(self, source: Plan) -> None: ...

def run(
    problem: BoundProblem,
    plan: BoundPlan,
    generators: Sequence[np.random.Generator],
    weights: Floats,
    samples: Floats,
    acceptance: Floats,
    n_threads: int,
) -> tuple[float, float, tuple[float, float], bool]: ...
