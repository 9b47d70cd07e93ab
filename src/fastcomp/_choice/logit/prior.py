"""The prior for patient-specific weights, and the choice of its spread by empirical Bayes.

Patient i has the weights softmax(theta @ x_i, 0), for orthonormal covariates x_i. The prior on
theta is normal with mean zero, and that on kappa and the habit is flat. For the log-odds of any two
weights, the intercept has the standard deviation 2.5 and each slope has the *spread* sigma.

For each sigma, let b be the posterior mode, P the prior's precision, and H the Fisher information
plus P. Laplace's approximation to the log marginal likelihood is, up to a constant,

    loglik(b) - b @ P @ b / 2 + (log det P - log det H) / 2,

where det P is over theta alone. The estimate is the mode at the sigma for which that is highest.
This is parametric empirical Bayes (Kass and Steffey, JASA 84, 1989), over a grid, and with the
expected information in place of the Hessian. It takes the contrasts as known and the patients as
independent, whatever their groups. With equal prior odds on the grid, it also gives each sigma a
posterior probability, by which the bootstrap draws them.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fastcomp._choice.logit.settings import LogitSettings
from fastcomp._engine.logit_records import LogitProblem, LogitSolution
from fastcomp._engine.weights import LOGISTIC_SPREADS
from fastcomp._runtime.arrays import Floats, independent_columns, softmax
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, TINY_SCALE

# In log-odds for each standard deviation of a covariate. The grid runs from weights that hardly
# vary to weights that swing from near zero to near one. A saved rule has a probability for each.
SLOPE_SPREADS = (0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0)
_INTERCEPT_SPREAD, _ = LOGISTIC_SPREADS

# The posterior can have several modes. These round figures decide only which is found and kept.
_LEAST_START_WEIGHT = 0.01  # a weight of zero would start theta at infinity
_RESTART_SPREAD = 1.0  # one of the grid, wide enough to let the slopes move
_LEAST_IMPROVEMENT = 0.01  # in log posterior; a smaller gain is taken for the same mode

# Spreads tie if their probabilities differ by less than this share, and the smallest is then taken.
# Without decisiveness they all fit alike, and rounding must not choose among them.
_TIED = 1e-6


def theta_ridge(problem: LogitProblem, spread: float) -> Floats:
    """Return one over each coefficient's prior variance, which is zero for kappa and the habit."""
    n_rows, n_terms = _theta_shape(problem)
    deviations = np.repeat([_INTERCEPT_SPREAD, spread], [1, n_terms - 1])
    ridge = np.zeros(problem.size)
    ridge[1 : problem.leading] = np.tile(deviations, n_rows) ** -2.0
    return ridge


def draw_prior(
    problem: LogitProblem, spread_probabilities: Floats, stream: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the ridge of a spread drawn from its posterior, and a draw from the prior it gives."""
    n_rows, n_terms = _theta_shape(problem)
    of_theta = slice(1, problem.leading)
    ridge = theta_ridge(problem, stream.choice(SLOPE_SPREADS, p=spread_probabilities))
    independent = stream.normal(0, ridge[of_theta] ** -0.5).reshape(n_rows, n_terms)
    correlation = (np.eye(n_rows) + 1) / 2  # between theta's rows, as in LogitProblem.precision
    coefficients = np.zeros(problem.size)
    coefficients[of_theta] = (np.linalg.cholesky(correlation) @ independent).ravel()
    return ridge, coefficients


def _theta_shape(problem: LogitProblem) -> tuple[int, int]:
    """Return K - 1, and the number of terms in the utility design."""
    n_rows = problem.attributes.shape[2] - 1
    return n_rows, (problem.leading - 1) // n_rows


@dataclass(frozen=True)
class _Modes:
    """The highest posterior mode that has been found at each spread."""

    problem: LogitProblem
    settings: LogitSettings
    best: dict[float, LogitSolution] = field(default_factory=dict)

    def _log_posterior(self, spread: float, fit: LogitSolution) -> float:
        """Return the log-likelihood less the prior's penalty."""
        precision = self.problem.precision(theta_ridge(self.problem, spread))
        return float(fit.loglik - fit.coefficients @ precision @ fit.coefficients / 2)

    def climb(self, spread: float, start: Floats) -> bool:
        """Find the mode that this start leads to, and return whether it is the spread's best."""
        ridge = theta_ridge(self.problem, spread)
        fit = self.settings.engine.fit_logit(self.problem, ridge, start, self.settings.threads)
        if spread in self.best:
            to_beat = self._log_posterior(spread, self.best[spread]) + _LEAST_IMPROVEMENT
            if self._log_posterior(spread, fit) < to_beat:
                return False
        self.best[spread] = fit
        return True

    def log_marginal_likelihood(self, spread: float) -> float:
        """Return Laplace's approximation at this spread's best mode, up to a constant."""
        fit = self.best[spread]
        ridge = theta_ridge(self.problem, spread)
        log_det_prior = np.log(ridge[ridge > 0]).sum()
        # Nothing tells the habit for an arm among those who may not have it.
        used = independent_columns(fit.information, ACCUMULATED_ROUNDING)
        _, log_det_posterior = np.linalg.slogdet(fit.information[np.ix_(used, used)])
        return self._log_posterior(spread, fit) + (log_det_prior - log_det_posterior) / 2


def fit_by_empirical_bayes(
    problem: LogitProblem, kappa: float, weights: Floats, habit: Floats, settings: LogitSettings
) -> tuple[LogitSolution, Floats]:
    """Return the mode at the most probable spread, and the posterior probability of each spread.

    The search starts from `kappa`, `weights` and `habit`, which are the fit with constant weights.
    """
    modes = _Modes(problem, settings)
    log_weights = np.log(np.maximum(weights, _LEAST_START_WEIGHT))
    theta = np.zeros(_theta_shape(problem))
    theta[:, 0] = log_weights[:-1] - log_weights[-1]
    start = np.concatenate([[kappa], theta.ravel(), habit])
    for spread in SLOPE_SPREADS:
        modes.climb(spread, start)
        start = modes.best[spread].coefficients

    # Without decisiveness, or with a weight of zero, theta has no gradient and the fit stays put.
    # So it starts again from equal weights, and a kappa at which a typical effect is one log-odds.
    decisive = 1 / np.sqrt(np.mean(problem.attributes**2) + TINY_SCALE)
    restart = np.concatenate([[decisive], np.zeros(theta.size), habit])
    if modes.climb(_RESTART_SPREAD, restart):
        for spread in SLOPE_SPREADS:
            modes.climb(spread, modes.best[_RESTART_SPREAD].coefficients)

    probabilities = softmax(np.array([modes.log_marginal_likelihood(s) for s in SLOPE_SPREADS]))
    most_probable = probabilities > (1 - _TIED) * probabilities.max()
    chosen = SLOPE_SPREADS[int(most_probable.argmax())]
    return modes.best[chosen], probabilities
