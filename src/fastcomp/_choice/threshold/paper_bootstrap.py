"""The paper's parametric bootstrap, which draws from the limit law of theta and beta.

The source is Luckett, Laber, Kim and Kosorok (JMLR 22(167), 2021), and the notation is that of the
theorem "Parametric bootstrap" in their preprint. There are two outcomes, Y and Z. A patient has the
weight w on Y, the contrasts R_Y and R_Z, the gain in utility D, and the accuracy P. Their terms are
x for the accuracy, and f for the outcome models. With phi the normal density and h a bandwidth,
each draw is

    (Z_Y, Z_Z, Z_A) ~ N(0, the covariance of the influence functions of R_Y, R_Z and beta)
    T    = w f'Z_Y + (1 - w) f'Z_Z                        the error in D from the outcome models
    k(u) = mean of x (2 P - 1) |T + (R_Y - R_Z) (dw / dtheta)'u| phi(D / h) / h
    U    = argmin over u of beta'k(u)                     for sqrt(n) (estimated - true theta)
    B    = I ** -1 (Z_A - k(U))                           for sqrt(n) (estimated - true beta)

where I is the information for beta. The preprint's theorem also multiplies T's terms by R_Y and
R_Z. We follow its proofs, which do not, for the interval would depend on the outcomes' units.
docs/method.md lists the other departures, and docs/measurements.md shows how poorly it covers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastcomp._choice.interface import Analysis, Draws, NullDraws
from fastcomp._choice.intervals import ConstantIntervals, DrawnIntervals
from fastcomp._choice.patient_intervals import PatientIntervals
from fastcomp._choice.resampling import Resampling
from fastcomp._engine.best_arm import best_arms
from fastcomp._engine.checked import ArrayFunctions
from fastcomp._engine.weights import log_odds, patient_weights, user_weights
from fastcomp._nuisance.outcomes.least_squares import normal_equations
from fastcomp._policy.policy import user_theta
from fastcomp._runtime.arguments import number_between
from fastcomp._runtime.arrays import Floats, expit, row_blocks, symmetric_root
from fastcomp._runtime.cautions import Finding
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tasks import progress_bar
from fastcomp._runtime.tolerances import TINY_SCALE

_NORMAL_IQR = 1.349  # the interquartile range of a standard normal
# These two decide only whether a boundary is refused as degenerate.
_KERNEL_REACH = 3  # bandwidths, at which the kernel has fallen to about 1% of its peak
_ZERO_WEIGHT = 1e-8
# These two decide only how often progress is shown.
_FEWEST_IN_BATCH = 64  # draws
_BATCH_WORK = 10_000_000  # draws times patients

_REMEDY = 'Use the default, method="refit".'
_UNRELIABLE = Finding(
    "asymptotic_method",
    "The asymptotic method is unreliable: in simulations its intervals and its test miss their "
    f"stated level, often by far (see docs/measurements.md). {_REMEDY}",
)


@dataclass(frozen=True)
class _LimitDraws:
    """Draws of the estimate less the truth, on the model's bases."""

    theta: Floats  # (draws, d): U / sqrt(n)
    beta: Floats  # (draws, p): B / sqrt(n)
    bandwidth: float


@dataclass(frozen=True)
class _BoundaryTerms:
    """Each patient's part of k(u) = mean of loadings * |features @ (Z_Y, Z_Z) + slopes @ u|."""

    loadings: Floats  # (n, p)
    features: Floats  # (n, 2 q)
    slopes: Floats  # (n, d)
    mass: Floats  # (n,): loadings @ beta, which weights the patient in the argmin


def _check_supported(analysis: Analysis) -> None:
    """Refuse a rule that the paper's theorem does not cover."""
    policy = analysis.predictions.policy
    if not analysis.cohort.all_complete:
        raise ValueError(
            f"The asymptotic method is not for outcomes that are censored or missing. {_REMEDY}"
        )
    if not policy.outcomes.has_linear_error:
        raise ValueError(
            "The asymptotic method needs the outcome model's influence function to be that of "
            "least squares: it allows for no shrinkage, link or other model. Refit the rule with "
            'outcome_model="linear", or use the default, method="refit".'
        )
    if analysis.settings.stated or analysis.settings.method == "joint":
        raise ValueError(f"The asymptotic method is not for stated or joint weights. {_REMEDY}")
    if analysis.settings.limit or analysis.cohort.allowed is not None:
        raise ValueError(f"The asymptotic method takes no Limit or contraindications. {_REMEDY}")
    if len(policy.scales) != 2:
        raise ValueError(f"The asymptotic method covers two outcomes only. {_REMEDY}")


def _default_bandwidth(gains: Floats) -> float:
    """Return min(sd, IQR / 1.349) n ** (-1 / 5), of the patients' gains in utility.

    This is Silverman's rule of thumb (Density Estimation, 1986), without his factor of 0.9.
    """
    lower, upper = np.quantile(gains, [0.25, 0.75])
    spread = min(gains.std(), (upper - lower) / _NORMAL_IQR)
    if spread == 0:  # half the patients or more have the same gain
        spread = gains.std()
    return float(spread * len(gains) ** (-1 / 5))


def _boundary_terms(analysis: Analysis, gains: Floats, bandwidth: float) -> _BoundaryTerms:
    """Return the terms of k, and refuse a boundary at which its argmin would not be unique."""
    predictions = analysis.predictions
    policy = predictions.policy
    choice = analysis.choice
    weights = predictions.user_weights
    utility_design = predictions.designs[policy.utility_basis]
    accuracy_design = predictions.designs[choice.accuracy_basis]

    width = bandwidth or TINY_SCALE
    kernel = np.exp(-0.5 * (gains / width) ** 2) / (width * np.sqrt(2 * np.pi))
    accuracy = choice.accuracy(predictions.designs, predictions.allowed)
    loadings = accuracy_design * ((2 * accuracy - 1) * kernel)[:, None]
    mass = np.maximum(loadings @ choice.beta, 0)
    first_contrast, second_contrast = (predictions.contrasts[:, 0] * policy.scales).T
    slopes = ((first_contrast - second_contrast) * weights.prod(axis=1))[:, None] * utility_design

    informative = (np.abs(gains) < _KERNEL_REACH * width) & (mass > 0) & slopes.any(axis=1)
    too_few = informative.sum() <= utility_design.shape[1]
    one_arm = predictions.recommended.all() or not predictions.recommended.any()
    zero_weight = predictions.weights.max(axis=0).min() < _ZERO_WEIGHT
    if one_arm or too_few or zero_weight:
        raise ValueError(
            "The decision boundary is degenerate: too few patients lie on either side of it "
            f"within the bandwidth, a weight is zero, or accuracy is one half. {_REMEDY}"
        )
    # Z_Y and Z_Z are for standardised outcomes, and D is in the user's units.
    multipliers = weights * policy.scales
    features = np.hstack([analysis.design * multipliers[:, [k]] for k in range(2)])
    return _BoundaryTerms(loadings, features, slopes, mass)


def _covariance_root(analysis: Analysis) -> Floats:
    """Return the symmetric root of the covariance of the influence functions (psi_Y, psi_Z, psi_A).

    An outcome's is the sandwich's bread times its least-squares score, for the terms of its
    contrast. The last is the logistic score, x (agreement - P).
    """
    cohort = analysis.cohort
    predictions = analysis.predictions
    design = analysis.design
    accuracy_design = predictions.designs[analysis.choice.accuracy_basis]
    n, q = design.shape
    arm_signs = np.where(cohort.arms, 1.0, -1.0)[:, None]
    gram, _, estimable = normal_equations(design, cohort.arms, 2, cohort.outcomes)
    block = np.ix_(estimable, estimable)
    bread = np.zeros_like(gram)
    bread[block] = np.linalg.inv(gram[block] / n)
    residuals = analysis.outcome_data.observed - predictions.means[np.arange(n), cohort.arms]
    agree = predictions.recommended == cohort.arms
    agreement_residuals = agree - analysis.choice.accuracy(predictions.designs, predictions.allowed)

    width = 2 * q + accuracy_design.shape[1]
    covariance = np.zeros((width, width))
    for rows in row_blocks(n):
        regressors = np.hstack([design[rows], arm_signs[rows] * design[rows]])
        per_residual = 2 * regressors @ bread[:, q:]  # a contrast is twice the arm's coefficient
        psi_y = per_residual * residuals[rows, :1]
        psi_z = per_residual * residuals[rows, 1:]
        psi_a = accuracy_design[rows] * agreement_residuals[rows, None]
        influence = np.hstack([psi_y, psi_z, psi_a])
        covariance += influence.T @ influence / n
    return symmetric_root(covariance)


def _information(analysis: Analysis) -> Floats:
    """Return I, the Fisher information (p, p) for beta in one patient."""
    designs = analysis.predictions.designs
    design = designs[analysis.choice.accuracy_basis]
    accuracy = analysis.choice.accuracy(designs, analysis.predictions.allowed)
    return (design.T * (accuracy * (1 - accuracy))) @ design / len(design)


def _limit_draws(analysis: Analysis, resampling: Resampling) -> _LimitDraws:
    """Return draws from the estimated limit law, scaled to this many patients."""
    _check_supported(analysis)
    n = len(analysis.cohort.X)
    n_draws = resampling.n_draws
    gains = analysis.predictions.gains[:, 0]
    if resampling.bandwidth is None:
        bandwidth = _default_bandwidth(gains)
    else:
        bandwidth = number_between("bandwidth", resampling.bandwidth, 0, np.inf)
    terms = _boundary_terms(analysis, gains, bandwidth)
    root = _covariance_root(analysis)
    check_fits(n_draws * len(root), "n_draws", "Use fewer draws.")
    information = _information(analysis)

    kernels = ArrayFunctions(analysis.settings.backend)
    threads = analysis.settings.threads
    batch = max(_FEWEST_IN_BATCH, _BATCH_WORK // n)
    theta = []
    beta = []
    with progress_bar(n_draws, "asymptotic draws", resampling.progress) as advance:
        for first in range(0, n_draws, batch):
            draw_streams = streams(resampling.seed, "bootstrap", min(batch, n_draws - first), first)
            z = np.array([stream.standard_normal(len(root)) for stream in draw_streams]) @ root
            z_outcomes, z_accuracy = np.hsplit(z, [terms.features.shape[1]])
            u = kernels.k_tilde_argmin(
                terms.mass, terms.features, terms.slopes, z_outcomes, n_threads=threads
            )
            k = kernels.k_tilde(
                terms.loadings, terms.features, terms.slopes, z_outcomes, u, n_threads=threads
            )
            theta.append(u)
            beta.append(np.linalg.solve(information, (z_accuracy - k).T).T)
            advance(len(z))
    return _LimitDraws(np.vstack(theta) / np.sqrt(n), np.vstack(beta) / np.sqrt(n), bandwidth)


def _shifted_weights(analysis: Analysis, shifts: Floats, design: Floats) -> Iterator[Floats]:
    """Yield the estimated weights (rows, 2), moved on the log-odds scale by each draw of theta."""
    policy = analysis.predictions.policy
    engine = analysis.settings.engine
    weights = patient_weights(engine, design, policy.samples, policy.constant_weights, 1)
    centre = log_odds(weights).ravel()
    for shift in shifts:
        first = expit(centre + design @ shift)
        yield np.column_stack([first, 1 - first])


def resample(analysis: Analysis, resampling: Resampling) -> Draws:
    """Return the estimates plus each draw of their error, and symmetric intervals for weights."""
    predictions = analysis.predictions
    policy = predictions.policy
    choice = analysis.choice
    limit = _limit_draws(analysis, resampling)
    theta = policy.theta + limit.theta[:, None]
    beta = choice.beta + limit.beta
    utility_design = predictions.designs[policy.utility_basis]
    accuracy_design = predictions.designs[choice.accuracy_basis]

    mean_weights = []
    n_agreeing = np.zeros(len(utility_design))
    for weights in _shifted_weights(analysis, limit.theta, utility_design):
        mean_weights.append(user_weights(weights, policy.scales).mean(axis=0))
        n_agreeing += best_arms(weights, predictions.contrasts) == predictions.recommended

    intervals: ConstantIntervals | PatientIntervals
    if policy.constant:
        draws = np.vstack(list(_shifted_weights(analysis, limit.theta, np.ones((1, 1)))))
        intervals = DrawnIntervals(policy.constant_weights, draws, "symmetric")
    else:
        intervals = PatientIntervals.of(analysis.cohort, predictions, theta, "symmetric")
    parameters = {
        "theta": user_theta(policy.utility_basis, theta, policy.scales),
        "beta": choice.accuracy_basis.to_user(beta),
        "weights": np.array(mean_weights),
        "accuracy": np.array([expit(accuracy_design @ draw).mean() for draw in beta]),
    }
    return Draws(
        parameters=parameters,
        agreement=n_agreeing / len(theta),
        weight_intervals=intervals,
        findings=[_UNRELIABLE],
        bandwidth=limit.bandwidth,
    )


def null_draws(analysis: Analysis, resampling: Resampling) -> NullDraws:
    """Return the standard deviation of x @ theta over patients, and that of each draw of its error.

    The paper names no statistic for its test of constant weights, so this one is ours.
    """
    policy = analysis.predictions.policy
    covariance = np.cov(analysis.predictions.designs[policy.utility_basis].T, ddof=0)
    points = np.vstack([policy.theta, _limit_draws(analysis, resampling).theta])
    variances = np.sum(points @ covariance * points, axis=1)
    spreads = np.sqrt(np.abs(variances))  # rounding can take a variance below zero
    return NullDraws(statistic=float(spreads[0]), draws=spreads[1:], findings=[_UNRELIABLE])
