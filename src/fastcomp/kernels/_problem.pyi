from fastcomp._records import Problem
from fastcomp._threads import StopFlag

class BoundProblem:
    def __init__(self, source: Problem, stop: StopFlag) -> None: ...
