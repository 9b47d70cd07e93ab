from fastcomp._engine.threshold_records import Proposals
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp.kernels._threshold.problem import BoundProblem
from fastcomp.kernels._threshold.search import BoundPlan

def run(
    bound: BoundProblem,
    plan: BoundPlan,
    source: Proposals,
    states: Floats,
    generators: Streams,
    samples: Floats,
    accepted: Floats,
    n_threads: int,
) -> bool: ...
