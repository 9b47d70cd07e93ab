"""Least absolute deviations by SciPy's HiGHS, in the dual form, which it solves faster."""

import numpy as np
from scipy.optimize import linprog


def argmin(weights, features, slopes, z):
    design, zeros = (weights[:, None] * slopes).T, np.zeros(slopes.shape[1])
    solved = (
        linprog(-weights * (features @ draw), A_eq=design, b_eq=zeros, bounds=(-1, 1)) for draw in z
    )
    return np.array([solution.eqlin.marginals for solution in solved])
