from fastcomp._engine.tree_records import TreeProblem
from fastcomp._runtime.threads import StopFlag

class BoundCuts:
    def __init__(self, source: TreeProblem, stop: StopFlag) -> None: ...
