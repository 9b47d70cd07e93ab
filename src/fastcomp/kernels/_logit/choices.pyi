from fastcomp._engine.logit_records import LogitProblem
from fastcomp._runtime.threads import StopFlag

class BoundChoices:
    def __init__(self, source: LogitProblem, stop: StopFlag) -> None: ...
