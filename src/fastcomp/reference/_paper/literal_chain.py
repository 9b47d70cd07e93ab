"""The paper's Algorithm 2: a random walk on theta, along steps that the caller gives."""

import numpy as np

from fastcomp._engine.threshold_records import ChainFit, Problem
from fastcomp._runtime.arrays import Floats
from fastcomp.reference._threshold.chain import Chain


def walk_each(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int = 1
) -> ChainFit:
    fits = []
    with np.errstate(divide="ignore"):
        log_uniforms = np.log(uniforms)
    for moves, thresholds in zip(steps, log_uniforms, strict=True):
        chain = Chain(problem, start)
        accepted = [
            chain.advance(chain.theta + move, threshold)
            for move, threshold in zip(moves, thresholds, strict=True)
        ]
        fit = chain.scorer.fit(chain.treat(chain.best_theta) == problem.treated)
        fits.append((chain.best_theta, fit.beta, fit.loglik, accepted, fit.converged))
    return ChainFit(*map(np.array, zip(*fits, strict=True)))
