from fastcomp._engine.pooled_records import PooledProblem
from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._outcomes.patients import BoundPatients

def fit(
    bound: BoundPatients,
    source: PooledProblem,
    candidates: Floats,
    probabilities: Floats,
    information: Floats,
    drift: Floats,
) -> tuple[float, float, bool]: ...
