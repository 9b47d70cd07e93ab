import numpy as np

from fastcomp._engine.threshold_records import Generative, Refits
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp.kernels._threshold.problem import BoundProblem
from fastcomp.kernels._threshold.search import BoundPlan

def refit_each(
    problem: BoundProblem,
    plan: BoundPlan,
    source: Generative,
    patterns: Floats,
    pattern_of: np.ndarray,
    generators: Streams,
    out: Refits,
    treat_counts: np.ndarray,
    n_threads: int,
) -> None: ...
