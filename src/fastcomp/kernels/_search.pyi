from collections.abc import Sequence

import numpy as np

from fastcomp._records import Floats, Plan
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
def shortfall_of(problem: BoundProblem, weight: float) -> float: ...
