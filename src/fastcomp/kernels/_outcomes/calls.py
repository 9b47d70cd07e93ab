"""Run the outcome models' kernels."""

import numpy as np

from fastcomp._engine.curve_records import BestAtoms, Bins
from fastcomp._engine.hazard_records import Hazards, Histories, Payoffs
from fastcomp._engine.pooled_records import PooledProblem, PooledSolution
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.threads import run_kernel
from fastcomp.kernels._outcomes import atoms, pooled
from fastcomp.kernels._outcomes.bins import add_sums
from fastcomp.kernels._outcomes.hazards import fill_payoffs
from fastcomp.kernels._outcomes.patients import BoundPatients

_WIDEST_VECTOR = 4  # numbers, in AVX2


def fit_pooled(problem: PooledProblem, threads: int) -> PooledSolution:
    (n, q), arms, spreads = problem.design.shape, len(problem.offsets), len(problem.spreads)
    drift = np.empty((arms * q, problem.events.size))
    arrays = np.empty((spreads, arms, q)), np.empty(spreads), np.empty((arms, q, q)), drift
    dispersion, effective_dof, converged = run_kernel(
        lambda team, stop: pooled.fit(BoundPatients(problem, team, stop), problem, *arrays),
        4 * n * (q**2 + 50) + 5 * (arms * q) ** 3,
        threads if n > 16_000 else 1,
    )
    return PooledSolution(*arrays, dispersion, effective_dof, converged)


def augmented_payoffs(
    hazards: Hazards, payoffs: Payoffs, histories: Histories | None, threads: int
) -> Floats:
    out = np.empty((len(payoffs.causes), hazards.relative.shape[1]))
    run_kernel(
        lambda team, stop: fill_payoffs(hazards, payoffs, histories, out, team, stop),
        4 * out.size * hazards.baseline.size,
        threads,
    )
    return out


def expected_payoffs(hazards: Hazards, payoffs: Payoffs, threads: int) -> Floats:
    return augmented_payoffs(hazards, payoffs, None, threads)


def bin_sums(
    bins: Bins,
    first: int,
    arms: Ints,
    n_arms: int,
    columns: Floats,
    weights: Floats,
    n_powers: int,
    threads: int,
) -> Floats:
    width = columns.shape[1]
    padded = -(-width // _WIDEST_VECTOR) * _WIDEST_VECTOR
    sums = np.zeros((bins.starts[-1], n_arms, n_powers, padded))
    run_kernel(
        lambda team, stop: add_sums(bins, first, arms, columns, weights, sums, team, stop),
        len(arms) * len(bins.values) * n_powers * padded,
        threads,
    )
    return np.ascontiguousarray(sums[..., :width])


def atom_squares(bins: Bins, sums: Floats, arm_sets: Floats, threads: int) -> Floats:
    squares = np.zeros((len(bins.values), len(arm_sets), bins.most_atoms))
    run_kernel(
        lambda team, _: atoms.sum_squares(bins, sums, arm_sets, squares, team),
        10 * sums.size,
        threads,
    )
    return squares


def best_atoms(
    bins: Bins,
    scores: Floats,
    variances: Floats,
    explained: Floats | None,
    arm_sets: Floats,
    threads: int,
) -> BestAtoms:
    shape = len(bins.values), len(arm_sets), scores.shape[3]
    best = BestAtoms(np.zeros(shape), np.zeros(shape, dtype=np.int64))
    run_kernel(
        lambda team, _: atoms.find_best(bins, scores, variances, explained, arm_sets, *best, team),
        10 * variances.size,
        threads,
    )
    return best
