from collections.abc import Sequence

import numpy as np

from fastcomp._engine.records import Proposals
from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._problem import BoundProblem
from fastcomp.kernels._search import BoundPlan

def run(
    bound: BoundProblem,
    plan: BoundPlan,
    source: Proposals,
    states: Floats,
    generators: Sequence[np.random.Generator],
    samples: Floats,
    accepted: Floats,
    n_threads: int,
) -> bool: ...
