from collections.abc import Sequence

import numpy as np

from fastcomp._records import Refits, World
from fastcomp.kernels._problem import BoundProblem
from fastcomp.kernels._search import BoundPlan

def refit_each(
    problem: BoundProblem,
    plan: BoundPlan,
    source: World,
    generators: Sequence[np.random.Generator],
    out: Refits,
    treat_counts: np.ndarray,
    n_threads: int,
) -> None: ...
