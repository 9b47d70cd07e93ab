from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._logit.choices import BoundChoices

def fit(
    bound: BoundChoices,
    ridge: Floats,
    centre: Floats,
    start: Floats | None,
    beta: Floats,
    information: Floats,
    n_threads: int,
) -> tuple[float, bool, bool]: ...
