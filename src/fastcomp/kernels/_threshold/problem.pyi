from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.threads import StopFlag

class BoundProblem:
    def __init__(self, source: Problem, stop: StopFlag) -> None: ...
