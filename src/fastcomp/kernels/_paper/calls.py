"""Run the kernels of the paper's own algorithms."""

from __future__ import annotations

import numpy as np

from fastcomp._engine.threshold_records import ChainFit, Problem
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.threads import run_kernel
from fastcomp.kernels._core import machine
from fastcomp.kernels._paper import argmin, literal_chain
from fastcomp.kernels._threshold.calls import step_work
from fastcomp.kernels._threshold.problem import BoundProblem

_STAGE_SHARES = 0.9, 0.999  # of the rows' mass: the argmin solves these, then the whole


def metropolis_each(
    problem: Problem, start: Floats, steps: Floats, uniforms: Floats, threads: int
) -> ChainFit:
    chains = len(steps)
    theta = np.empty((chains, len(start)))
    beta = np.empty((chains, len(problem.ridge)))
    loglik = np.empty(chains)
    converged = np.empty(chains, dtype=np.uint8)
    accepted = np.empty(uniforms.shape, dtype=np.uint8)
    arrays = start, steps, uniforms, accepted, theta, beta, loglik, converged
    run_kernel(
        lambda team, stop: literal_chain.metropolis_each(
            BoundProblem(problem, stop), *arrays, team
        ),
        (uniforms.size / 3 + 10) * step_work(problem),
        min(threads, chains),
    )
    return ChainFit(theta, beta, loglik, accepted.view(bool), converged.view(bool))


def absolute_sums(loadings: Floats, terms: Floats, points: Floats, threads: int) -> Floats:
    sums = np.empty((len(points), loadings.shape[1]))
    run_kernel(
        lambda team, stop: argmin.evaluate_each(loadings, terms, points, sums, team, stop),
        len(points) * (terms.size + loadings.size),
        threads,
    )
    return sums


def _stages(basis: Floats, masses: Floats) -> np.ndarray:
    """Counts of leading rows, in whole tiles, that span the basis well enough to pivot on."""
    tile = machine.TILE_ROWS
    counts = np.searchsorted(np.cumsum(masses), masses.sum() * np.array(_STAGE_SHARES))
    *early, last = np.unique(np.append(counts, len(basis) - 1) // tile + 1) * tile
    sound = [rows for rows in early if np.linalg.eigvalsh(basis[:rows].T @ basis[:rows])[0] > 0.01]
    return np.array([*sound, last], dtype=np.longlong)


def least_deviations(features: Floats, basis: Floats, z: Floats, threads: int) -> Floats:
    best, solved = np.zeros((len(z), basis.shape[1])), np.zeros(len(z), dtype=np.uint8)
    masses = np.linalg.norm(basis, axis=1)
    order = np.argsort(-masses, kind="stable")
    features, basis = features[order], basis[order]
    arrays = features, basis, z, _stages(basis, masses[order]), best, solved
    run_kernel(
        lambda team, stop: argmin.argmin_each(*arrays, team, stop),
        len(z) * (features.size + 100 * basis.size),
        threads,
    )
    if not solved.all():
        raise RuntimeError("The argmin did not converge. Rescale or drop near-collinear slopes.")
    return best
