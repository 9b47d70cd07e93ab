"""The paper's Algorithm 2: a random walk on theta, along steps that the caller gives."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import ChainFit, Problem
from fastcomp._runtime.arrays import Floats
from fastcomp.reference._threshold.chain import Chain


def metropolis_each(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int = 1
) -> ChainFit:
    """Run random-walk Metropolis chains on the profile likelihood, and keep each one's best state.

    Parameters
    ----------
    problem : Problem
        The data and the priors.
    start : ((K - 1) * d,) array
        Theta, flattened, where every chain starts.
    steps : (chains, T, (K - 1) * d) array
        The proposed moves.
    uniforms : (chains, T) array
        Numbers from 0 to 1, which decide whether each move is accepted.
    threads : int, default 1
        Unused.

    Returns
    -------
    ChainFit
        For each chain, its best theta, the logistic fit there, and which steps it accepted.

    Notes
    -----
    This is the Metropolis algorithm [1]_, which the paper uses to search for a maximum. Step t
    moves to ``theta + steps[t]`` if::

        log(uniforms[t]) <= score(theta + steps[t]) - score(theta)

    The score is the profile log-likelihood, as `profile.Scorer` defines it.

    References
    ----------
    .. [1] Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953). Equation of state
       calculations by fast computing machines. Journal of Chemical Physics 21.
    """
    with np.errstate(divide="ignore"):
        log_uniforms = np.log(uniforms)
    best_thetas = []
    fits = []
    accepted = np.zeros(uniforms.shape, dtype=bool)
    for c, moves in enumerate(steps):
        chain = Chain(problem, start)
        for t, move in enumerate(moves):
            accepted[c, t] = chain.advance(chain.theta + move, log_uniforms[c, t])
        best_thetas.append(chain.best_theta)
        fits.append(chain.scorer.fit(chain.agreement(chain.best_theta)))
    return ChainFit(
        theta=np.array(best_thetas),
        beta=np.array([fit.beta for fit in fits]),
        loglik=np.array([fit.loglik for fit in fits]),
        accepted=accepted,
        converged=np.array([fit.converged for fit in fits]),
    )
