"""The paper's parametric bootstrap: draws from the limit law of theta and beta."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._array_api import ArrayFunctions
from fastcomp._cohort import Cohort
from fastcomp._limits import check_fits
from fastcomp._linalg import row_blocks
from fastcomp._model import Applied
from fastcomp._options import Options, number_between, one_of, streams
from fastcomp._outcome_models import LinearOutcomes, interaction_gram
from fastcomp._records import Floats
from fastcomp._tasks import progress_bar

_REMEDY = 'Use the default, method="refit".'
UNRELIABLE = (
    "The asymptotic method is unreliable: in simulations its intervals and its test miss their "
    f"stated level, often by far (see docs/inference.md). {_REMEDY}"
)


@dataclass(frozen=True)
class LimitDraws:
    """Draws of estimate minus truth, on the model's bases."""

    theta: Floats
    beta: Floats
    bandwidth: float


def _covariance_root(cohort: Cohort, applied: Applied, linear: LinearOutcomes) -> Floats:
    """A square root of the covariance of the influence vectors (psi_Y, psi_Z, psi_A)."""
    basis, accuracy = applied.designs[linear.basis], applied.designs[applied.model.accuracy_basis]
    (n, q), arms = basis.shape, np.where(cohort.treated, 1.0, -1.0)[:, None]
    gram, keep = interaction_gram(basis, cohort.treated)
    inverse = np.zeros_like(gram)
    inverse[np.ix_(keep, keep)] = np.linalg.inv(gram[np.ix_(keep, keep)] / n)
    baseline, half = basis @ linear.coefficients
    residuals = (
        cohort.outcomes * cohort.schema.signs / applied.model.scales - baseline - arms * half
    )
    surprise = ((applied.treat == cohort.treated) - applied.accuracy)[:, None]
    covariance = np.zeros((2 * q + accuracy.shape[1],) * 2)
    for rows in row_blocks(n):
        lever = 2 * np.hstack([basis[rows], arms[rows] * basis[rows]]) @ inverse[:, q:]
        influence = np.hstack(
            [
                lever * residuals[rows, :1],
                lever * residuals[rows, 1:],
                accuracy[rows] * surprise[rows],
            ]
        )
        covariance += influence.T @ influence / n
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _default_bandwidth(decision: Floats) -> float:
    lower, upper = np.quantile(decision, [0.25, 0.75])
    spread = min(decision.std(), (upper - lower) / 1.349) or decision.std()
    return float(spread * len(decision) ** -0.2)


def limit_draws(
    cohort: Cohort,
    applied: Applied,
    options: Options,
    n_draws: int,
    seed: int,
    bandwidth: float | None,
    progress: bool | None,
) -> LimitDraws:
    model, linear, n = applied.model, applied.model.outcomes, len(cohort.X)
    if not isinstance(linear, LinearOutcomes):
        raise ValueError(
            "The asymptotic method needs the outcome model's influence function, and only the "
            f"default least squares has one here. {_REMEDY}"
        )
    if len(model.scales) != 2:
        raise ValueError(f"The asymptotic method covers two outcomes only. {_REMEDY}")
    decision, weights, fitted = applied.decision, applied.user_weights, applied.accuracy
    if bandwidth is None:
        bandwidth = _default_bandwidth(decision)
    else:
        bandwidth = number_between("bandwidth", bandwidth, 0, np.inf)
    utility, accuracy = applied.designs[model.utility_basis], applied.designs[model.accuracy_basis]
    contrasts, width = applied.contrasts * model.scales, bandwidth or 1e-100
    kernel = np.exp(-0.5 * (decision / width) ** 2) / (width * np.sqrt(2 * np.pi))
    loadings = accuracy * ((2 * fitted - 1) * kernel)[:, None]
    mass = np.maximum(loadings @ model.beta, 0)
    slopes = ((contrasts[:, 0] - contrasts[:, 1]) * weights.prod(axis=1))[:, None] * utility
    near = (np.abs(decision) < 3 * width) & (mass > 0) & slopes.any(axis=1)
    one_sided = applied.treat.all() or not applied.treat.any()
    if one_sided or near.sum() <= utility.shape[1] or applied.weights.max(axis=0).min() < 1e-8:
        raise ValueError(
            "The decision boundary is degenerate: too few patients lie on either side of it "
            f"within the bandwidth, a weight is zero, or accuracy is one half. {_REMEDY}"
        )
    basis = applied.designs[linear.basis]
    features = np.hstack([basis * (weights * model.scales)[:, [k]] for k in range(2)])
    root, split = _covariance_root(cohort, applied, linear), features.shape[1]
    check_fits(n_draws * len(root), "n_draws", "Use fewer draws.")
    information = (accuracy.T * (fitted * (1 - fitted))) @ accuracy / n
    kernels, threads = ArrayFunctions(options.backend), options.threads
    theta, beta, batch = [], [], max(64, 10_000_000 // n)
    with progress_bar(n_draws, "asymptotic draws", progress) as advance:
        for first in range(0, n_draws, batch):
            generators = streams(seed, "bootstrap", min(batch, n_draws - first), first)
            z = np.array([stream.standard_normal(len(root)) for stream in generators]) @ root
            u = kernels.k_tilde_argmin(mass, features, slopes, z[:, :split], n_threads=threads)
            k = kernels.k_tilde(loadings, features, slopes, z[:, :split], u, n_threads=threads)
            theta.append(u)
            beta.append(np.linalg.solve(information, (z[:, split:] - k).T).T)
            advance(len(z))
    return LimitDraws(np.vstack(theta) / np.sqrt(n), np.vstack(beta) / np.sqrt(n), bandwidth)


def check_method(method: str, bandwidth: float | None, executor: object) -> bool:
    """Whether the method is the asymptotic one."""
    one_of("method", method, ("refit", "asymptotic"))
    if method == "asymptotic" and executor is not None:
        raise ValueError("executor is for refits. The asymptotic method runs locally: drop it.")
    if method != "asymptotic" and bandwidth is not None:
        raise ValueError('bandwidth is for method="asymptotic". Drop one of the two.')
    return method == "asymptotic"
