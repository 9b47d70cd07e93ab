from fastcomp._engine.curve_records import Bins
from fastcomp._runtime.arrays import Floats, Ints

def sum_squares(
    source: Bins, sums: Floats, arm_sets: Floats, squares: Floats, n_threads: int
) -> None: ...
def find_best(
    source: Bins,
    scores: Floats,
    variances: Floats,
    explained: Floats | None,
    arm_sets: Floats,
    statistics: Floats,
    atoms: Ints,
    n_threads: int,
) -> None: ...
