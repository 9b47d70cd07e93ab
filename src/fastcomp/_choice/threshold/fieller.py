"""Fieller-type draws of constant weights, which give their interval (see also `stand_in`).

Choices reveal the boundary's direction u, and the true weights are those for which E w points along
it. So the weights are a ratio of noisy effects, whose interval may have to reach zero or one
(Fieller, JRSS B 16, 1954). For each u that the `joint` posterior sampled, effects E* are drawn
afresh about their estimates, and the draw of the weights minimises, over the simplex,

    (|P E* w| ** 2 + min(0, u' E* w) ** 2) / trace(P V(w)),      where P = I - u u'

That is the squared distance of E* w from the ray along u, over what noise alone would make it.
Distances are taken after whitening by the outcomes' average covariance. The interval is the draws'
percentiles. The posterior's own weights lean by how noisy each outcome is, and never reach zero;
these do neither.

Take two outcomes, a known u, and one direction across it. The minimum then solves P E* w = 0, and
the percentiles are Fieller's limits for as long as the ratio's denominator keeps its sign. The
general case is our extension, and its coverage is known only by simulation (docs/measurements.md).
"""

from __future__ import annotations

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.threshold.joint import JointModel, JointPosterior
from fastcomp._choice.threshold.planning import CHAINS
from fastcomp._choice.threshold.stand_in import with_least_squares
from fastcomp._nuisance.outcomes.covariance import LinearError
from fastcomp._runtime.arrays import Floats, inverse_root, symmetric_root
from fastcomp._runtime.constants import LEAST_BOUNDARY_VARIANCE
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING

# With three or more outcomes, the descent takes this many steps for each weight, up to a limit that
# bounds the time. It is not checked for convergence.
_STEPS_PER_WEIGHT = 30
_MOST_STEPS = 120
# These only keep the arithmetic finite at a corner of the simplex.
_NUDGE = 1e-30  # gives the other weights proportions when all of them are zero
_LARGEST_ODDS = 1e30
_ZERO_WEIGHT = 1e-20  # anything smaller came from those two, and is zero


def _drawn_effects(error: LinearError, n_draws: int, stream: np.random.Generator) -> Floats:
    """Return draws (n_draws, q, K) of the effects, about their estimates.

    Each outcome's are Student's t, because a rare event's variance is itself uncertain.
    """
    effects = error.effects[0]
    n_terms, n_outcomes = effects.shape
    root = symmetric_root(error.effect_covariance[0, :, :, 0].reshape(effects.size, -1))
    normal = stream.standard_normal((n_draws, effects.size)) @ root
    chi_squares = stream.chisquare(error.dof, (n_draws, 1, n_outcomes))
    return effects + normal.reshape(-1, n_terms, n_outcomes) * np.sqrt(error.dof / chi_squares)


def _whitening(error: LinearError) -> tuple[Floats, Floats]:
    """Return the matrix that whitens the effects, and their covariance (K, K, q, q) after it.

    Each outcome's covariance is scaled to a trace of one, so that all count alike in the average.
    """
    covariance = error.effect_covariance[0, :, :, 0]  # (q, K, q, K)
    identity = np.eye(error.effects[0].size).reshape(covariance.shape)
    covariance = covariance + LEAST_BOUNDARY_VARIANCE * identity
    traces = np.einsum("ikik->k", covariance)
    whiten = inverse_root(np.einsum("ikjk,k->ij", covariance, 1 / traces))
    return whiten, whiten @ covariance.transpose(1, 3, 0, 2) @ whiten.T


def _form(matrix: Floats, left: Floats, right: Floats) -> Floats:
    """Return left' matrix right, for each draw."""
    return np.sum((left[..., None, :] @ matrix)[..., 0, :] * right, axis=-1)


def _stationary_odds(misfit: Floats, noise: Floats, rest: Floats, corner: Floats) -> Floats:
    """Return both t (2, draws) that make w' misfit w / w' noise w stationary at rest + t corner.

    The ratio is (m0 + 2 m1 t + m2 t ** 2) / (v0 + 2 v1 t + v2 t ** 2), so its derivative vanishes
    at the roots of a quadratic. A root that is negative or undefined is returned as zero.
    """
    m0 = _form(misfit, rest, rest)
    m1 = _form(misfit, rest, corner)
    m2 = _form(misfit, corner, corner)
    v0 = _form(noise, rest, rest)
    v1 = _form(noise, rest, corner)
    v2 = _form(noise, corner, corner)
    a = m2 * v1 - m1 * v2
    b = m2 * v0 - m0 * v2
    c = m1 * v0 - m0 * v1
    with np.errstate(divide="ignore", invalid="ignore"):
        # This form of the roots loses no digits to cancellation.
        half = -(b + np.copysign(np.sqrt(np.maximum(b * b - 4 * a * c, 0)), b)) / 2
        roots = np.array([half / a, c / half])
    return np.nan_to_num(roots).clip(0, _LARGEST_ODDS)


def _minimise_ratio(misfit: Floats, noise: Floats, along: Floats, weights: Floats) -> Floats:
    """Return each draw's weights that minimise the module's criterion, by coordinate descent.

    In its terms, w' misfit w = |P E* w| ** 2, w' noise w = trace(P V(w)) and along @ w = u' E* w.
    A step moves one weight, and keeps the others in proportion. It tries the ends of that line,
    and the points where the ratio without its backward term is stationary. Two outcomes have only
    one such line.
    """
    n_draws, n_outcomes = weights.shape
    n_steps = 1 if n_outcomes == 2 else min(_STEPS_PER_WEIGHT * n_outcomes, _MOST_STEPS)
    for step in range(n_steps):
        corner = np.broadcast_to(np.eye(n_outcomes)[step % n_outcomes], weights.shape)
        rest = weights * (1 - corner) + _NUDGE * (1 - corner)
        rest /= rest.sum(axis=1, keepdims=True)
        odds = _stationary_odds(misfit, noise, rest, corner)[..., None]
        stationary = (rest + odds * corner) / (1 + odds)
        candidates = np.array([weights, rest, corner, *stationary])
        candidates[candidates < _ZERO_WEIGHT] = 0
        backwards = np.minimum(np.sum(candidates * along, axis=-1), 0)
        distances = _form(misfit, candidates, candidates) + backwards**2
        ratios = distances / _form(noise, candidates, candidates)
        staying = ratios[0]
        staying -= ACCUMULATED_ROUNDING * (1 + np.abs(staying))  # rounding must not cause a move
        weights = candidates[ratios.argmin(axis=0), np.arange(n_draws)]
    return weights


def interval_draws(posterior: JointPosterior, stream: np.random.Generator) -> Floats:
    """Return one draw of the weights (samples, K) for each of the posterior's boundaries."""
    weights = posterior.weights
    n_terms = posterior.samples.boundaries.shape[2]
    if n_terms == 1:  # there is no direction across the boundary
        return weights
    whiten, covariance = _whitening(posterior.error)
    effects = whiten @ _drawn_effects(posterior.error, len(weights), stream)
    directions = posterior.samples.boundaries.reshape(-1, n_terms) @ whiten.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    along = np.einsum("si,sik->sk", directions, effects)
    across = effects - directions[..., None] * along[:, None]
    misfit = across.swapaxes(1, 2) @ across
    noise_along = np.einsum("si,klij,sj->skl", directions, covariance, directions, optimize=True)
    noise_across = np.einsum("klii->kl", covariance) - noise_along
    return _minimise_ratio(misfit, noise_across, along, weights)


def draw_weights(analysis: Analysis, seed: int) -> tuple[Floats, JointPosterior]:
    """Return the draws (samples, K) of a rule's constant weights, and the posterior behind them."""
    *chain_streams, stream = streams(seed, "joint", CHAINS + 1)
    posterior = JointModel.of(with_least_squares(analysis).among_choosers).sample(chain_streams)
    return interval_draws(posterior, stream), posterior


def stated_pvalue(analysis: Analysis) -> float:
    """Return the p-value that clinicians use the stated weights, by inverting their intervals.

    Of B draws, let b be the fewest on either side of any stated weight. The two-sided p-value is
    2 (1 + b) / (1 + B), with Bonferroni's correction for the number of weights. Two weights sum to
    one, and so are a single test.
    """
    stated = analysis.predictions.policy.constant_weights
    draws, _ = draw_weights(analysis, analysis.settings.random_state)
    below = np.sum(draws <= stated, axis=0)
    above = np.sum(draws >= stated, axis=0)
    fewest = min(below.min(), above.min())
    n_tests = 1 if len(stated) == 2 else len(stated)
    return min(1.0, 2 * n_tests * (1 + fewest) / (1 + len(draws)))
