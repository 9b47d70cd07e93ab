from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import StopFlag

def average(
    design: Floats, samples: Floats, weights: Floats, n_threads: int, stop: StopFlag
) -> None: ...
