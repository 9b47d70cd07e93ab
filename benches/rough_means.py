"""Set the refits' rough posterior mean of two weights beside the exact one, in awkward cohorts.

    python3 run.py python benches/rough_means.py

In each simulated cohort, two groups of clinicians have different weights, so the posterior often
has two modes. docs/algorithms.md has the figures. It takes three minutes.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.special import expit

from fastcomp._choice.threshold.planning import make_problem
from fastcomp._engine.interface import load_engine
from fastcomp._engine.threshold_records import Plan
from fastcomp._outcomes.basis import orthonormalise

COHORTS = 4000
KINDS = ("normal", "binary", "skewed", "rare levels")


def covariates(kind, stream):
    """They are just many enough that a refit would be rough."""
    n = stream.choice([1200, 2500, 5000])
    p = int(np.sqrt(1.1e6 / n)) + 1
    if kind == "binary":
        return 1.0 * (stream.random((n, p)) < stream.uniform(0.01, 0.5, p))
    X = stream.normal(size=(n, p))
    if kind == "skewed":
        return np.exp(1.5 * X)
    if kind == "rare levels":
        X[:, -5:] = stream.random((n, 5)) < 0.005
    return X


def awkward_problem(kind, stream):
    X = covariates(kind, stream)
    n, p = X.shape
    Z = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-9)
    contrasts = Z[:, :6] @ stream.normal(size=(6, 2)) + stream.normal(size=2)
    weights = np.where(Z[:, 6] > 0, *stream.uniform(0.05, 0.95, 2))
    best = weights * contrasts[:, 0] + (1 - weights) * contrasts[:, 1] > 0
    accuracy = expit(stream.choice([0.5, 1.5, 3, 5]) + stream.choice([0, 1, 2]) * Z[:, 7])
    treated = best == (stream.random(n) < accuracy)
    _, design = orthonormalise(X, list(range(p)))
    return make_problem(np.ones((n, 1)), design, contrasts, treated, "posterior", penalised=True)


def error(seed):
    """Return the rough mean's error, in posterior standard deviations."""
    engine = load_engine("compiled")
    stream = np.random.default_rng(seed)
    problem = awkward_problem(KINDS[seed % len(KINDS)], stream)
    ends, scores = engine.sweep_scores(problem, 30.0)
    middles = ends.mean(axis=1)
    widths = np.ptp(ends, axis=1)
    mass = np.exp(scores - scores.max()) * widths
    mean = np.average(middles, weights=mass)
    variance = np.average((middles - mean) ** 2 + widths**2 / 12, weights=mass)
    found = engine.search(problem, Plan(average=True, rough=True), [stream], 1)
    return abs(found.constant_weights[0] - mean) / np.sqrt(variance)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        errors = np.array(list(pool.map(error, range(COHORTS), chunksize=50)))
    for first, kind in enumerate(KINDS):
        own = errors[first :: len(KINDS)]
        print(f"{kind}: {np.sum(own > 0.05)} of {len(own)} beyond 0.05; worst {own.max():.3f}")
