from fastcomp._engine.pooled_records import PooledProblem
from fastcomp._runtime.threads import StopFlag

class BoundPatients:
    def __init__(self, source: PooledProblem, n_threads: int, stop: StopFlag) -> None: ...
