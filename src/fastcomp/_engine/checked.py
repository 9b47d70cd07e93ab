"""The checked functions that fastcomp.kernels and fastcomp.reference both export."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._engine.interface import Engine, decision_values, fit_one, load_engine
from fastcomp._engine.records import ChainFit, ConstantFit, Plan, Problem, ProfileFit
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.limits import simplex_grid
from fastcomp._runtime.threads import count_threads, serial_blas

LARGEST = 1e100  # leaves room to square and to sum


def _floats(name: str, values: ArrayLike, *shape: int | None) -> Floats:
    """A finite, non-empty array of this shape; None matches any length."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(values):
        raise ValueError(f"{name} must hold real numbers, none of them masked.")
    fits = all(want in (None, got) for want, got in zip(shape, array.shape, strict=False))
    if array.ndim != len(shape) or not fits or array.size == 0:
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise ValueError(f"{name} must have the non-empty shape ({wanted}), not {array.shape}.")
    array = np.require(array, np.float64, ["C", "A"])
    if not -LARGEST < array.min() <= array.max() < LARGEST:
        raise ValueError(f"{name} must be finite, and below {LARGEST:g} in size.")
    return array


def _flags(name: str, values: ArrayLike, *shape: int | None) -> Bools:
    array = _floats(name, values, *shape)
    flags = array == 1
    if not ((flags | (array == 0)).all() or (flags | (array == -1)).all()):
        raise ValueError(f"{name} must be coded as booleans, as 0 and 1, or as -1 and 1.")
    return flags


def _contrasts(values: ArrayLike, n: int) -> Floats:
    contrasts = _floats("contrasts", values, n, None)
    if contrasts.shape[1] < 2:
        raise ValueError("contrasts must have a column for each of at least two outcomes.")
    return contrasts


def _ridge(ridge: ArrayLike, p: int) -> Floats:
    penalties = _floats("ridge", np.full(p, ridge) if np.ndim(ridge) == 0 else ridge, p)
    if penalties.min() < 0:
        raise ValueError("ridge must not be negative.")
    return penalties


def _problem(
    utility: ArrayLike | None,
    accuracy: ArrayLike,
    contrasts: ArrayLike,
    treatment: ArrayLike,
    ridge: ArrayLike,
) -> Problem:
    design = _floats("accuracy_design", accuracy, None, None)
    n, p = design.shape
    return Problem(
        np.ones((n, 1)) if utility is None else _floats("utility_design", utility, n, None),
        design,
        _contrasts(contrasts, n),
        _flags("treatment", treatment, n),
        _ridge(ridge, p),
        np.zeros(n + 1),
    )


@dataclass(frozen=True)
class ArrayFunctions:
    """Designs include their intercept column. Treatment is boolean, 0/1 or -1/1."""

    backend: str

    @property
    def _engine(self) -> Engine:
        return load_engine(self.backend)

    def agreement(
        self,
        utility_design: ArrayLike,
        contrasts: ArrayLike,
        treatment: ArrayLike,
        theta: ArrayLike,
        *,
        n_threads: int | None = None,
    ) -> Bools:
        """Whether each patient received the arm that theta recommends.

        The rule treats where sum_k w_k(x) R_k(x) >= 0, with w = softmax(x @ theta.T, 0).
        `contrasts` is (n, K); `theta` is (K - 1, d), or the same flattened.
        """
        design = _floats("utility_design", utility_design, None, None)
        n, d = design.shape
        effects = _contrasts(contrasts, n)
        rows = effects.shape[1] - 1
        point = _floats("theta", theta, *((rows, d) if np.ndim(theta) == 2 else (rows * d,)))
        threads = count_threads(n_threads, "n_threads")
        treat = self._engine.recommend(design, effects, point.reshape(rows, d), threads)
        return treat == _flags("treatment", treatment, n)

    def profile_fit(
        self,
        accuracy_design: ArrayLike,
        agreement: ArrayLike,
        *,
        ridge: ArrayLike = 0.0,
        n_threads: int | None = None,
    ) -> ProfileFit:
        """Logistic regression of agreement, (n,) or a batch (m, n), by Newton-Raphson.

        It maximises the log-likelihood minus sum(ridge * beta**2) / 2; `loglik` leaves the
        penalty out. Beta stays finite under separation. A column that earlier ones span gets 0.
        """
        design = _floats("accuracy_design", accuracy_design, None, None)
        n, p = design.shape
        threads = count_threads(n_threads, "n_threads")
        if np.ndim(agreement) == 2:
            batch = _flags("agreement", agreement, None, n)
            return self._engine.fit_each(design, batch, _ridge(ridge, p), threads)
        return fit_one(self._engine, design, _flags("agreement", agreement, n), _ridge(ridge, p))

    def constant_search(
        self,
        accuracy_design: ArrayLike,
        contrasts: ArrayLike,
        treatment: ArrayLike,
        *,
        grid: int | ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        n_threads: int | None = None,
    ) -> ConstantFit:
        """The constant weights with the largest profile likelihood; the first, among equals.

        With `grid` (points per axis, or a (G, K) array of weights) this is Algorithm 1. Without,
        it sweeps two outcomes' thresholds exactly and returns the best interval's midpoint.
        """
        problem = _problem(None, accuracy_design, contrasts, treatment, ridge)
        outcomes, p = problem.contrasts.shape[1], len(problem.ridge)
        if grid is None:
            if outcomes > 2:
                raise ValueError("The exact search takes two outcomes. Pass a grid for more.")
            weights = None
        elif isinstance(grid, numbers.Integral):
            if grid < 2:
                raise ValueError(f"grid must have at least 2 points, not {grid}.")
            weights = simplex_grid(int(grid), outcomes, p)
        else:
            weights = _floats("grid", grid, None, outcomes)
            if weights.min() < 0 or not np.allclose(weights.sum(axis=1), 1):
                raise ValueError("Each row of grid must be non-negative and sum to one.")
        threads = count_threads(n_threads, "n_threads")
        found = self._engine.search(problem, Plan(grid=weights), [], threads)
        treat = decision_values(found.constant_weights, problem.contrasts) >= 0
        agree = treat == problem.treated
        fit = fit_one(self._engine, problem.accuracy_design, agree, problem.ridge)
        converged = fit.converged and found.converged
        return ConstantFit(found.constant_weights, found.interval, *fit[:3], converged)

    def metropolis(
        self,
        utility_design: ArrayLike,
        accuracy_design: ArrayLike,
        contrasts: ArrayLike,
        treatment: ArrayLike,
        start: ArrayLike,
        steps: ArrayLike,
        uniforms: ArrayLike,
        *,
        ridge: ArrayLike = 0.0,
        n_threads: int | None = None,
    ) -> ChainFit:
        """Algorithm 2: propose theta + steps[t]; accept if uniforms[t] <= the likelihood ratio.

        `start` is theta flattened to length (K - 1) d, and `steps` is (T, that length). Give
        `steps` and `uniforms` a leading axis to run several chains in parallel.
        """
        problem = _problem(utility_design, accuracy_design, contrasts, treatment, ridge)
        size = (problem.contrasts.shape[1] - 1) * problem.utility_design.shape[1]
        several = np.ndim(steps) == 3
        moves = _floats("steps", steps, *(None,) * (1 + several), size)
        draws = _floats("uniforms", uniforms, *moves.shape[:-1])
        if draws.min() < 0 or draws.max() > 1:
            raise ValueError("uniforms must lie between 0 and 1.")
        fit = self._engine.walk_each(
            problem,
            _floats("start", np.ravel(start), size),
            moves if several else moves[None],
            draws if several else draws[None],
            count_threads(n_threads, "n_threads"),
        )
        return fit if several else ChainFit(*(field[0] for field in fit))

    def k_tilde(
        self,
        loadings: ArrayLike,
        features: ArrayLike,
        slopes: ArrayLike,
        z: ArrayLike,
        u: ArrayLike,
        *,
        n_threads: int | None = None,
    ) -> Floats:
        """For each draw b, mean_i loadings[i] |features[i] @ z[b] + slopes[i] @ u[b]|.

        In the paper, loadings[i] is x_i (2 P_i - 1) phi(D_i / h) / h, features[i] @ z is T_i,
        and slopes[i] is (R_Y - R_Z) times the gradient of the weight. Returns (draws, p).
        """
        rows = _floats("loadings", loadings, None, None)
        left, right = (
            _floats("features", features, len(rows), None),
            _floats("slopes", slopes, len(rows), None),
        )
        noise = _floats("z", z, None, left.shape[1])
        points = np.hstack([noise, _floats("u", u, len(noise), right.shape[1])])
        threads = count_threads(n_threads, "n_threads")
        return self._engine.absolute_sums(rows, np.hstack([left, right]), points, threads) / len(
            rows
        )

    def k_tilde_argmin(
        self,
        weights: ArrayLike,
        features: ArrayLike,
        slopes: ArrayLike,
        z: ArrayLike,
        *,
        n_threads: int | None = None,
    ) -> Floats:
        """For each draw b, a u minimising sum_i weights[i] |features[i] @ z[b] + slopes[i] @ u|.

        With weights = loadings @ beta this is the argmin of beta @ k_tilde. Directions of u that
        the sum does not depend on are left at zero. Returns (draws, d).
        """
        mass = _floats("weights", weights, None)
        if mass.min() < 0:
            raise ValueError("weights must not be negative.")
        mass = mass[:, None] / (mass.max() or 1)
        targets = mass * _floats("features", features, len(mass), None)
        design = mass * _floats("slopes", slopes, len(mass), None)
        noise = _floats("z", z, None, targets.shape[1])
        threads = count_threads(n_threads, "n_threads")
        with serial_blas():
            # Orthonormal columns make the steepest edge a good one, and remove flat directions.
            sizes = np.abs(design).max(axis=0)
            sizes[sizes == 0] = 1
            left, singular, right = np.linalg.svd(design / sizes, full_matrices=False)
            rank = np.count_nonzero(singular > 1e-12 * singular[0])
            if rank == 0:
                return np.zeros((len(noise), design.shape[1]))
            basis = np.ascontiguousarray(left[:, :rank])
            least_squares = basis.T @ targets
            residuals = targets - basis @ least_squares
            best = self._engine.least_deviations(residuals, basis, noise, threads)
            return (best - noise @ least_squares.T) / singular[:rank] @ right[:rank] / sizes
