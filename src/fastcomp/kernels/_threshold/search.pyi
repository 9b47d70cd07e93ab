from fastcomp._engine.threshold_records import Plan, Proposals
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp.kernels._threshold.problem import BoundProblem

class BoundPlan:
    def __init__(self, source: Plan) -> None: ...

def run_search(
    problem: BoundProblem,
    plan: BoundPlan,
    generators: Streams,
    weights: Floats,
    samples: Floats,
    acceptance: Floats,
    n_threads: int,
) -> tuple[float, float, tuple[float, float], bool]: ...
def run_round(
    bound: BoundProblem,
    plan: BoundPlan,
    source: Proposals,
    states: Floats,
    generators: Streams,
    samples: Floats,
    accepted: Floats,
    n_threads: int,
) -> bool: ...
