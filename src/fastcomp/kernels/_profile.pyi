import numpy as np

from fastcomp._records import Floats
from fastcomp._threads import StopFlag

def fit_each(
    design: Floats,
    agree: np.ndarray,
    ridge: Floats,
    beta: Floats,
    loglik: Floats,
    separated: np.ndarray,
    converged: np.ndarray,
    n_threads: int,
    stop: StopFlag,
) -> None: ...
def repeat_pass(design: Floats, beta: Floats, count: int) -> float: ...
