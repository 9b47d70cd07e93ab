from collections.abc import Sequence

import numpy as np

from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._runtime.arrays import Floats
from fastcomp.kernels._choices import BoundChoices

def refit_each(
    bound: BoundChoices,
    source: LogitSample,
    ridges: Floats,
    centres: Floats,
    generators: Sequence[np.random.Generator],
    out: LogitRefits,
    agreeing: np.ndarray,
    n_threads: int,
) -> None: ...
