import numpy as np

from fastcomp._engine.logit_records import LogitRefits, LogitSample
from fastcomp._runtime.arrays import Floats, Streams
from fastcomp.kernels._logit.choices import BoundChoices

def refit_each(
    bound: BoundChoices,
    source: LogitSample,
    ridges: Floats,
    centres: Floats,
    generators: Streams,
    out: LogitRefits,
    agreeing: np.ndarray,
    n_threads: int,
) -> None: ...
