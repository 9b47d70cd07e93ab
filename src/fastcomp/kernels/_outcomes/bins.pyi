from fastcomp._engine.curve_records import Bins
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.threads import StopFlag

def add_sums(
    source: Bins,
    first: int,
    arms: Ints,
    columns: Floats,
    weights: Floats,
    sums: Floats,
    n_threads: int,
    stop: StopFlag,
) -> None: ...
