"""The checked functions that fastcomp.kernels and fastcomp.reference both export."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastcomp._engine.array_checks import LARGEST, ArrayChecks, not_finite
from fastcomp._engine.best_arm import decision_values
from fastcomp._engine.interface import Engine, fit_one, load_engine
from fastcomp._engine.logit_records import ConditionalLogitFit, LogitProblem
from fastcomp._engine.threshold_records import ChainFit, ConstantFit, Plan, ProfileFit
from fastcomp._runtime.arguments import whole_number
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.blas import serial_blas
from fastcomp._runtime.limits import check_fits, simplex_grid
from fastcomp._runtime.threads import count_threads


@dataclass(frozen=True)
class ArrayFunctions:
    """One backend's kernels, behind checks of their arguments.

    Designs include their intercept column. Treatment is boolean, 0/1 or -1/1.
    """

    backend: str

    @property
    def _engine(self) -> Engine:
        return load_engine(self.backend)

    @property
    def _check(self) -> ArrayChecks:
        return ArrayChecks(self._engine)

    def agreement(
        self,
        utility_design: ArrayLike,
        contrasts: ArrayLike,
        treatment: ArrayLike,
        theta: ArrayLike,
        *,
        n_threads: int | None = None,
    ) -> Bools:
        """Find who received the arm that some weights recommend.

        The rule gives the second arm where the weighted contrasts sum to zero or more. The weights
        are ``softmax(x @ theta.T, 0)``.

        Parameters
        ----------
        utility_design : (n, d) array
            The terms that the weights depend on, with a column of ones for the intercept.
        contrasts : (n, K) array
            How much better the second arm makes each outcome.
        treatment : (n,) array
            Who received the second arm, coded as booleans, as 0 and 1, or as -1 and 1.
        theta : (K - 1, d) array, or the same flattened
            The log-odds of each weight against the last.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        (n,) array of bool
            Whether each patient's arm agrees with the rule.

        Notes
        -----
        This is the indicator ``1(A = d(X))`` in the pseudo-likelihood of [1]_, where d is the
        plug-in rule. For two outcomes the first weight is ``expit(x @ theta)``, as it is there. For
        more, that paper has a separate expit for each weight, where this has a softmax.

        References
        ----------
        .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).

        Examples
        --------
        >>> ones, contrasts = np.ones((3, 1)), [[1, -3], [1, -1], [3, -1]]
        >>> fc.kernels.agreement(ones, contrasts, [0, 0, 1], theta=[0])
        array([ True, False,  True])
        """
        check, threads = self._check, count_threads(n_threads, "n_threads")
        design = check.doubles("utility_design", utility_design, None, None)
        n, d = design.shape
        effects = check.contrasts(contrasts, n, check.doubles)
        rows = effects.shape[1] - 1
        point = check.floats("theta", theta, *((rows, d) if np.ndim(theta) == 2 else (rows * d,)))
        treat = self._engine.recommend_if_below(
            design, effects, point.reshape(rows, d), LARGEST, threads
        )
        if treat is None:
            raise not_finite(
                "contrasts" if self._engine.all_below(design, LARGEST) else "utility_design"
            )
        return np.equal(treat, check.flags("treatment", treatment, n), out=treat)

    def profile_fit(
        self,
        accuracy_design: ArrayLike,
        agreement: ArrayLike,
        *,
        ridge: ArrayLike = 0.0,
        n_threads: int | None = None,
    ) -> ProfileFit:
        """Fit a logistic regression of agreement by Newton-Raphson.

        Beta stays finite under separation, and a column that earlier ones span gets zero.

        Parameters
        ----------
        accuracy_design : (n, p) array
            The terms that accuracy depends on, with a column of ones for the intercept.
        agreement : (n,) or (m, n) array
            Who received the recommended arm. With m rows, each is fitted separately.
        ridge : float or (p,) array, default 0
            The fit subtracts ``sum(ridge * beta**2) / 2``. The reported `loglik` leaves that out.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        ProfileFit
            A named tuple of `beta`, `loglik`, `separated` and `converged`.

        Notes
        -----
        With ``eta = accuracy_design @ beta``, the log-likelihood is::

            sum(agreement * eta - log(1 + exp(eta)))

        Its maximum is the profile log pseudo-likelihood [1]_ of the weights that gave this
        agreement. The fit also subtracts ``1e-9 * sum(eta**2) / 2``, which is what keeps beta
        finite.

        References
        ----------
        .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).

        Examples
        --------
        >>> np.exp(fc.kernels.profile_fit(np.ones((4, 1)), [1, 1, 1, 0]).beta).round(3)
        array([3.])
        """
        design = self._check.floats("accuracy_design", accuracy_design, None, None)
        n, p = design.shape
        threads = count_threads(n_threads, "n_threads")
        if np.ndim(agreement) == 2:
            batch = self._check.flags("agreement", agreement, None, n)
            return self._engine.fit_each(design, batch, self._check.ridge(ridge, p), threads)
        return fit_one(
            self._engine,
            design,
            self._check.flags("agreement", agreement, n),
            self._check.ridge(ridge, p),
        )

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
        """Find the constant weights with the largest profile likelihood; the first, among equals.

        Parameters
        ----------
        accuracy_design : (n, p) array
            The terms that accuracy depends on, with a column of ones for the intercept.
        contrasts : (n, K) array
            How much better the second arm makes each outcome.
        treatment : (n,) array
            Who received the second arm, coded as booleans, as 0 and 1, or as -1 and 1.
        grid : int or (G, K) array, optional
            Points on each axis, or the weights to try, as in the paper's Algorithm 1. Without it,
            two outcomes are searched exactly, and the result is the middle of the best interval.
        ridge : float or (p,) array, default 0
            The fit subtracts ``sum(ridge * beta**2) / 2``. The reported `loglik` leaves that out.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        ConstantFit
            A named tuple of `weights`, `interval` and the fields of the logistic fit.

        Notes
        -----
        This is the maximum pseudo-likelihood estimator of a fixed utility [1]_. The exact search is
        not in that paper. A patient whose two contrasts differ in sign changes arm where the first
        weight is ``abs(R_2) / (abs(R_1) + abs(R_2))``. The likelihood is constant between those
        points, so the search need only compare the intervals.

        References
        ----------
        .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).

        Examples
        --------
        >>> ones, contrasts = np.ones((3, 1)), [[1, -3], [1, -1], [3, -1]]
        >>> fc.kernels.constant_search(ones, contrasts, [0, 1, 1]).interval
        (0.5, 0.75)
        """
        problem = self._check.problem(None, accuracy_design, contrasts, treatment, ridge)
        outcomes, p = problem.contrasts.shape[1], len(problem.ridge)
        if grid is None:
            if outcomes > 2:
                raise ValueError("The exact search takes two outcomes. Pass a grid for more.")
            weights = None
        elif np.ndim(grid) == 0:
            weights = simplex_grid(whole_number("grid", grid, 2), outcomes, p)
        else:
            weights = self._check.floats("grid", grid, None, outcomes)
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
        """Run the paper's Algorithm 2, a random walk on theta, with random numbers that you give.

        Step t proposes ``theta + steps[t]``, and is accepted if ``uniforms[t]`` is at most the
        ratio of the profile likelihoods.

        Parameters
        ----------
        utility_design : (n, d) array
            The terms that the weights depend on, with a column of ones for the intercept.
        accuracy_design : (n, p) array
            The terms that accuracy depends on, with a column of ones for the intercept.
        contrasts : (n, K) array
            How much better the second arm makes each outcome.
        treatment : (n,) array
            Who received the second arm, coded as booleans, as 0 and 1, or as -1 and 1.
        start : ((K - 1) * d,) array
            Theta, flattened.
        steps : (T, (K - 1) * d) array
            The proposed moves. With a leading axis, several chains run in parallel.
        uniforms : (T,) array
            Numbers from 0 to 1, with the same leading axis as `steps`.
        ridge : float or (p,) array, default 0
            The fit subtracts ``sum(ridge * beta**2) / 2``. The reported `loglik` leaves that out.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        ChainFit
            A named tuple of the best `theta`, its `beta` and `loglik`, `accepted` and `converged`.

        Notes
        -----
        This is random-walk Metropolis [1]_, which [2]_ uses to search for the maximum of the
        profile likelihood. The steps there are independent normals with one variance. The best
        state that a chain visits need not be the best of all.

        References
        ----------
        .. [1] Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953). Equation of state
           calculations by fast computing machines. Journal of Chemical Physics 21.
        .. [2] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).

        Examples
        --------
        >>> ones, contrasts = np.ones((3, 1)), [[1, -3], [1, -1], [3, -1]]
        >>> steps, uniforms = [[0.6], [-1.0]], [0.9, 0.9]
        >>> chain = fc.kernels.metropolis(ones, ones, contrasts, [0, 1, 1], [-0.3], steps, uniforms)
        >>> chain.accepted
        array([ True, False])
        """
        problem = self._check.problem(utility_design, accuracy_design, contrasts, treatment, ridge)
        size = (problem.contrasts.shape[1] - 1) * problem.utility_design.shape[1]
        several = np.ndim(steps) == 3
        moves = self._check.floats("steps", steps, *(None,) * (1 + several), size)
        draws = self._check.floats("uniforms", uniforms, *moves.shape[:-1])
        if draws.min() < 0 or draws.max() > 1:
            raise ValueError("uniforms must lie between 0 and 1.")
        fit = self._engine.metropolis_each(
            problem,
            self._check.floats("start", np.ravel(start), size),
            moves if several else moves[None],
            draws if several else draws[None],
            count_threads(n_threads, "n_threads"),
        )
        return fit if several else ChainFit(*(field[0] for field in fit))

    def conditional_logit(
        self,
        attributes: ArrayLike,
        chosen: ArrayLike,
        *,
        habit_design: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        nonnegative: bool = False,
        n_threads: int | None = None,
    ) -> ConditionalLogitFit:
        """Fit McFadden's conditional logit by Newton-Raphson.

        Patient i receives arm a with probability proportional to
        ``exp(attributes[i, a] @ coefficients + habit_design[i] @ habit[a])``. The coefficients
        stay finite under separation, and a column that earlier ones span gets zero.

        Parameters
        ----------
        attributes : (n, arms, K) array
            What each arm offers each patient.
        chosen : (n,) array of int
            The position of the arm that each patient received.
        habit_design : (n, h) array, optional
            Columns on which each arm has its own coefficients. A column of ones gives each arm
            a constant.
        sample_weight : (n,) array, optional
            How many times each patient counts in the log-likelihood.
        nonnegative : bool, default False
            Whether to keep the attributes' coefficients at zero or above.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        ConditionalLogitFit
            A named tuple of `coefficients`, `habit`, `loglik`, `separated` and `converged`.

        Notes
        -----
        The fit is by maximum likelihood [1]_, with a penalty of the order of 1e-9 on the squared
        utilities, which is what keeps it finite. With `nonnegative`, an active set holds
        coefficients at zero. An attribute that earlier ones span is then kept, for they might have
        to go negative to stand in for it.

        References
        ----------
        .. [1] McFadden (1974). Conditional logit analysis of qualitative choice behavior. In
           Frontiers in Econometrics, edited by Zarembka.

        Examples
        --------
        >>> attributes = np.tile([[0.0], [1.0]], (4, 1, 1))
        >>> fit = fc.kernels.conditional_logit(attributes, [0, 1, 1, 1])
        >>> np.exp(fit.coefficients).round(3)
        array([3.])
        """
        offers = self._check.floats("attributes", attributes, None, None, None)
        n, arms, size = offers.shape
        given = self._check.shaped("chosen", chosen, n)
        whole = given.dtype.kind != "f" or (given == given.round()).all()
        if not (arms > 1 and whole and given.min() >= 0 and given.max() < arms):
            raise ValueError(
                f"attributes must have two arms or more on its second axis, and chosen must hold "
                f"whole numbers from 0 to {arms - 1}."
            )
        design = (
            np.zeros((n, 0))
            if habit_design is None
            else self._check.floats("habit_design", habit_design, n, None)
        )
        weights = (
            None if sample_weight is None else self._check.floats("sample_weight", sample_weight, n)
        )
        if weights is not None and (weights.min() < 0 or not weights.any()):
            raise ValueError("sample_weight must not be negative, or all zero.")
        positions = np.require(given, np.int64, ["C", "A"])
        problem = LogitProblem(arms, offers, design, positions, weights, bool(nonnegative))
        check_fits(2 * (arms + 5) * problem.size**2, "This model", "Use fewer arms or columns.")
        fit = self._engine.fit_logit(
            problem, np.zeros(problem.size), None, count_threads(n_threads, "n_threads")
        )
        habit = np.vstack(
            [np.zeros(design.shape[1]), fit.coefficients[size:].reshape(arms - 1, -1)]
        )
        return ConditionalLogitFit(
            fit.coefficients[:size], habit, fit.loglik, fit.separated, fit.converged
        )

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
        """Evaluate the function k-tilde of the paper's parametric bootstrap.

        For draw b it is the mean over i of ``loadings[i] * abs(features[i] @ z[b] + slopes[i] @
        u[b])``.

        Parameters
        ----------
        loadings : (n, p) array
            In the paper, ``x (2 P - 1) phi(D / h) / h`` for each patient.
        features : (n, m) array
            ``features[i] @ z`` is the error in patient i's decision value, the paper's T.
        slopes : (n, d) array
            The gradient of each patient's decision value in theta.
        z : (draws, m) array
            Draws of the outcome models' error.
        u : (draws, d) array
            The points at which to evaluate it.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        (draws, p) array
            Its values.

        Notes
        -----
        In the parametric bootstrap of [1]_, ``beta @ k_tilde`` approximates the log-likelihood that
        is lost when the boundary between the arms is moved, by the outcome models' error z and a
        local change u in theta. The loadings make it a kernel estimate, over the patients near that
        boundary. In them, P is a patient's accuracy, D their gain in utility, phi the normal
        density and h the bandwidth.

        References
        ----------
        .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).

        Examples
        --------
        >>> fc.kernels.k_tilde([[1], [1]], [[1], [3]], [[1], [1]], z=[[1]], u=[[-2]])
        array([[1.]])
        """
        rows = self._check.floats("loadings", loadings, None, None)
        left = self._check.floats("features", features, len(rows), None)
        right = self._check.floats("slopes", slopes, len(rows), None)
        noise = self._check.floats("z", z, None, left.shape[1])
        points = np.hstack([noise, self._check.floats("u", u, len(noise), right.shape[1])])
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
        """Minimise a weighted sum of absolute values for each draw, exactly.

        For draw b the sum is over i of ``weights[i] * abs(features[i] @ z[b] + slopes[i] @ u)``.
        With ``weights = loadings @ beta``, that is ``beta @ k_tilde``.

        Parameters
        ----------
        weights : (n,) array
            Non-negative weights.
        features : (n, m) array
            ``features[i] @ z`` is the error in patient i's decision value, the paper's T.
        slopes : (n, d) array
            The gradient of each patient's decision value in theta.
        z : (draws, m) array
            Draws of the outcome models' error.
        n_threads : int, optional
            The number of threads, which never changes the result.

        Returns
        -------
        (draws, d) array
            A minimising u. Directions that the sum does not depend on are left at zero.

        Notes
        -----
        The minimiser is a draw of theta's scaled error in the parametric bootstrap of [1]_. Finding
        it is a weighted least-absolute-deviations regression, which is solved by a simplex descent
        in the manner of Barrodale and Roberts [2]_.

        References
        ----------
        .. [1] Luckett, Laber, Kim and Kosorok (2021). Estimation and optimization of composite
           outcomes. Journal of Machine Learning Research 22(167).
        .. [2] Barrodale and Roberts (1973). An improved algorithm for discrete l1 linear
           approximation. SIAM Journal on Numerical Analysis 10.

        Examples
        --------
        >>> fc.kernels.k_tilde_argmin([1, 1, 1], [[1], [2], [9]], np.ones((3, 1)), z=[[1]]).round(9)
        array([[-2.]])
        """
        mass = self._check.floats("weights", weights, None)
        if mass.min() < 0:
            raise ValueError("weights must not be negative.")
        mass = mass[:, None] / (mass.max() or 1)
        targets = mass * self._check.floats("features", features, len(mass), None)
        design = mass * self._check.floats("slopes", slopes, len(mass), None)
        noise = self._check.floats("z", z, None, targets.shape[1])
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
