"""The point about which theta can be stretched without much moving the decision boundary."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import Problem
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.constants import PIVOT_REACH, PIVOT_RIDGE


def find_pivot(problem: Problem, centre: float) -> Floats:
    """The linear fit of the patients' thresholds t(x), mostly of those near `centre`.

    The boundary is x @ theta = t(x), so theta - pivot fixes it only up to a factor.
    """
    conflicted = np.sign(problem.contrasts).prod(axis=1) < 0
    design, sizes = problem.utility_design[conflicted], np.abs(problem.contrasts[conflicted])
    thresholds = np.clip(np.log(sizes[:, 1] / sizes[:, 0]), -PIVOT_REACH, PIVOT_REACH)
    weighted = design.T / (1 + (thresholds - centre) ** 2) ** 2
    return np.linalg.solve(
        weighted @ design + PIVOT_RIDGE * np.eye(len(weighted)), weighted @ thresholds
    )
