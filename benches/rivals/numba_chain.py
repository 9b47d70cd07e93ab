"""Algorithm 2 as a Numba user would write it: plain loops and warm-started Newton."""

import numba
import numpy as np


@numba.njit
def profile(utility, accuracy, contrasts, treated, theta, beta):
    n, p = accuracy.shape
    agree, log_odds = np.empty(n), utility @ theta
    for i in range(n):
        weight = 1 / (1 + np.exp(-log_odds[i]))
        agree[i] = (weight * contrasts[i, 0] + (1 - weight) * contrasts[i, 1] >= 0) == treated[i]
    for _ in range(50):
        gradient, hessian, eta = np.zeros(p), np.zeros((p, p)), accuracy @ beta
        for i in range(n):
            mean = 1 / (1 + np.exp(-eta[i]))
            for j in range(p):
                gradient[j] += (agree[i] - mean) * accuracy[i, j]
                weighted = mean * (1 - mean) * accuracy[i, j]
                for k in range(j + 1):
                    hessian[j, k] += weighted * accuracy[i, k]
        step = np.linalg.solve(hessian + np.tril(hessian, -1).T, gradient)
        beta += step
        if gradient @ step < 1e-10:
            break
    return agree @ eta - np.log1p(np.exp(eta)).sum()


@numba.njit
def metropolis(utility, accuracy, contrasts, treated, theta, steps, uniforms):
    """Which steps were accepted."""
    beta, accepted = np.zeros(accuracy.shape[1]), np.zeros(len(steps), np.bool_)
    current = profile(utility, accuracy, contrasts, treated, theta, beta)
    for t in range(len(steps)):
        proposed = profile(utility, accuracy, contrasts, treated, theta + steps[t], beta)
        if np.log(uniforms[t]) <= proposed - current:
            theta, current, accepted[t] = theta + steps[t], proposed, True
    return accepted
