from fastcomp._records import Floats
from fastcomp._threads import StopFlag

def average(
    design: Floats, samples: Floats, weights: Floats, n_threads: int, stop: StopFlag
) -> None: ...
