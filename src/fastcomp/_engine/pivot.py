"""The point about which theta can be stretched without much moving the decision boundary."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import PIVOT_REACH, PIVOT_RIDGE


def find_pivot(problem: Problem, centre: float) -> Floats:
    """Return the theta, flattened, of a linear fit to the patients' thresholds.

    A patient whose two contrasts R differ in sign changes arm where x @ theta = t(x), which is
    log |R_2 / R_1|. Were t(x) = x @ pivot, every positive multiple of theta - pivot would give the
    same rule. The fit is a ridge regression with the weights 1 / (1 + (t - centre) ** 2) ** 2,
    which favour the patients near the boundary at the log-odds `centre`. It only shapes the chains'
    proposals. With three or more outcomes patients have no thresholds, and the pivot is zero.
    """
    n_log_odds = problem.contrasts.shape[1] - 1
    if n_log_odds > 1:
        return np.zeros(n_log_odds * problem.utility_design.shape[1])
    conflicted = np.sign(problem.contrasts).prod(axis=1) < 0
    design = problem.utility_design[conflicted]
    first, second = np.abs(problem.contrasts[conflicted]).T
    thresholds = np.clip(np.log(second / first), -PIVOT_REACH, PIVOT_REACH)
    weighted = design.T / (1 + (thresholds - centre) ** 2) ** 2
    gram = weighted @ design + PIVOT_RIDGE * np.eye(design.shape[1])
    return np.linalg.solve(gram, weighted @ thresholds)
