from collections.abc import Sequence

import numpy as np

from fastcomp._engine.records import Generative, Refits
from fastcomp.kernels._problem import BoundProblem
from fastcomp.kernels._search import BoundPlan

def refit_each(
    problem: BoundProblem,
    plan: BoundPlan,
    source: Generative,
    generators: Sequence[np.random.Generator],
    out: Refits,
    treat_counts: np.ndarray,
    n_threads: int,
) -> None: ...
