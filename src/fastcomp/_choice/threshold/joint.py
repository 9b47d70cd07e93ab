"""The joint posterior of constant weights and the boundary, which allows for noisy effects.

Clinicians' choices locate the boundary between the arms far better than noisy outcomes do. So the
boundary is sampled along with the weights, rather than taken from the outcome models as known.

Least squares gives outcome k the contrast x @ E_k, and the sandwich formula gives the covariance
C_kl of E_k with E_l. Clinicians aim to treat where x @ gamma >= 0, and gamma is the weighted sum of
the true effects. The normal approximation to those effects makes this a hierarchical model:

    w         ~ uniform on the simplex
    gamma | w ~ N(E w, V(w)),   where V(w) = sum_kl w_k w_l C_kl
    posterior(w, gamma)  ~  N(gamma; E w, V(w)) * exp(score(gamma))

The score is that of `planning` for the rule x @ gamma >= 0, always with the ridge, and untempered.
This model is our own, and is not in the paper. It serves method="joint", the interval for constant
weights in `fieller`, and the null model in `heterogeneity`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.threshold.planning import (
    JOINT_SAMPLES_PER_CHAIN,
    joint_length,
    make_problem,
)
from fastcomp._choice.threshold.settings import ThresholdSettings
from fastcomp._data.cohort import Cohort
from fastcomp._engine.interface import Engine, fit_one
from fastcomp._engine.threshold_records import JointProblem, JointSamples, Problem
from fastcomp._engine.weights import log_odds, weak_ridge
from fastcomp._nuisance.outcomes.covariance import LinearError, linear_error
from fastcomp._nuisance.outcomes.least_squares import arm_means
from fastcomp._nuisance.outcomes.linear import LinearOutcomes
from fastcomp._policy.effects import Effects
from fastcomp._runtime.arrays import Bools, Floats, Streams
from fastcomp._runtime.constants import LEAST_BOUNDARY_VARIANCE
from fastcomp._runtime.limits import check_fits
from fastcomp._runtime.tolerances import TINY_SCALE

# These two decide only where the chains start.
_LEAST_START_WEIGHT = 0.01  # far out on the log-odds scale, a chain would be slow to come back
_RANDOM_STARTS = 32
# These two say how far below the best a chain must end to be dropped: see `_without_strays`.
_STRAY_LOGLIK = 10.0  # a likelihood ratio of 22,000
_STRAY_DEVIATIONS = 3


def _agreement(problem: Problem, boundaries: Floats) -> Bools:
    """Return whether each patient received the arm that each boundary gives, as (boundaries, n)."""
    return (boundaries @ problem.utility_design.T >= 0) == problem.treated


def _logliks(engine: Engine, problem: Problem, agree: Bools) -> Floats:
    """Return the log-likelihood of each row of agreement, at its penalised beta."""
    return engine.fit_each(problem.accuracy_design, agree, problem.ridge, 1).loglik


def _nearest_multiple(
    direction: Floats, weights: Floats, effects: Floats, covariance: Floats
) -> tuple[float, float]:
    """Return the multiple of a direction that is likeliest under N(E w, V(w)), and its misfit.

    The misfit is half its squared Mahalanobis distance from E w. The multiple is kept at least one
    standard error from zero, so that the boundary points the right way.
    """
    variance = weights @ np.tensordot(weights, covariance, 1).swapaxes(0, 1)
    root = np.linalg.cholesky(variance + LEAST_BOUNDARY_VARIANCE * np.eye(len(direction)))
    mean, ray = np.linalg.solve(root, np.column_stack([effects @ weights, direction])).T
    multiple = max(mean @ ray, np.linalg.norm(ray)) / (ray @ ray)
    return multiple, np.sum((mean - multiple * ray) ** 2) / 2


def _starting_point(
    engine: Engine, problem: Problem, effects: Floats, covariance: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Return the first weights and boundary: the outcome models' own, or a plain logit's.

    Noisy effects can put their own boundary so far off that a chain would settle in a poor local
    mode. The logit of the arm is taken instead if it scores higher once its misfit is charged.
    """
    n_terms, n_outcomes = effects.shape
    start = np.maximum(start, _LEAST_START_WEIGHT)
    start /= start.sum()
    own_boundary = effects @ start

    direction = fit_one(engine, problem.utility_design, problem.treated, weak_ridge(n_terms)).beta
    direction = direction + np.eye(n_terms)[0] * TINY_SCALE  # it must not be zero
    random_weights = np.random.default_rng(0).dirichlet(np.ones(n_outcomes), _RANDOM_STARTS)
    candidates = np.vstack([start, random_weights])
    fits = [_nearest_multiple(direction, weights, effects, covariance) for weights in candidates]
    multiples, misfits = np.transpose(fits)
    best = misfits.argmin()
    plain_boundary = multiples[best] * direction

    agree = _agreement(problem, np.array([own_boundary, plain_boundary]))
    scores = _logliks(engine, problem, agree) + problem.count_prior[agree.sum(axis=1)]
    own_score, plain_score = scores
    if plain_score - misfits[best] > own_score:
        return candidates[best], plain_boundary
    return start, own_boundary


def _without_strays(engine: Engine, problem: Problem, samples: JointSamples) -> JointSamples:
    """Return the samples, less any chain that is stuck in a mode too low to matter.

    Pooling would give such a mode a whole chain's share of the samples. A chain is dropped if its
    last log-likelihood is more than 10 + 3 sqrt(q) below the best chain's. In a normal posterior of
    q terms, two draws' log-likelihoods differ with a standard deviation of sqrt(q). This rule is a
    heuristic: it looks at one state of each chain, and ignores the prior and the mode's width.
    """
    n_chains, _, n_terms = samples.boundaries.shape
    if n_chains == 1:
        return samples
    logliks = _logliks(engine, problem, _agreement(problem, samples.boundaries[:, -1]))
    kept = logliks >= logliks.max() - _STRAY_LOGLIK - _STRAY_DEVIATIONS * np.sqrt(n_terms)
    return JointSamples(
        samples.log_odds[kept],
        samples.boundaries[kept],
        samples.acceptance[kept],
        samples.converged,
    )


@dataclass(frozen=True)
class JointPosterior:
    """Samples of the weights and the boundary, with the outcome models that gave their prior."""

    error: LinearError
    samples: JointSamples
    signed_gram: Floats  # (q, q): the design's mean products, times +1 or -1 for the arm

    @property
    def theta(self) -> Floats:
        """The sampled log-odds of the weights, as theta (chains, kept, K - 1, 1)."""
        return np.ascontiguousarray(self.samples.log_odds[..., None])

    @property
    def weights(self) -> Floats:
        """The sampled weights (samples, K), of one chain after another."""
        against_last = np.vstack(list(self.samples.log_odds))
        odds = np.exp(np.pad(against_last, ((0, 0), (0, 1))))
        return odds / odds.sum(axis=1, keepdims=True)

    def sharpened_coefficients(self, weights: Floats) -> Floats:
        """Return the outcome models' coefficients (2, q, K), moved to give the mean boundary.

        An outcome's mean is x @ (a +- h), so h = E / 2. It moves to its normal conditional mean,

            h + Cov(h, E w) V(w) ** -1 (mean gamma - E w)

        which is the least move, for its covariance, that makes E w equal the mean of gamma.
        """
        boundary = self.samples.boundaries.mean(axis=(0, 1))
        half_effect_covariance = self.error.covariance[1, :, :, 1]
        with_boundary = 2 * half_effect_covariance @ weights  # (q, K, q)
        variance = 2 * weights @ with_boundary + LEAST_BOUNDARY_VARIANCE * np.eye(len(boundary))
        gap = boundary - self.error.effects[0] @ weights
        half_effect_shift = with_boundary @ np.linalg.solve(variance, gap)
        # The part common to both arms is refitted, so that each outcome keeps its mean.
        common_shift = -self.signed_gram @ half_effect_shift
        return self.error.coefficients + np.array([common_shift, half_effect_shift])

    def sharpen(self, fitted: Effects) -> tuple[Floats, Effects]:
        """Return the posterior mean weights, and the first stage with its effects sharpened."""
        weights = self.weights.mean(axis=0)
        designs = fitted.designs
        sharpened = LinearOutcomes(designs.full_basis, self.sharpened_coefficients(weights))
        outcomes = replace(fitted.outcomes, parts=(sharpened,))
        contrasts = outcomes.contrasts(designs)
        return weights, replace(fitted, outcomes=outcomes, contrasts=contrasts)


@dataclass(frozen=True)
class JointModel:
    """The data that the joint posterior is sampled from."""

    cohort: Cohort
    outcome_design: Floats  # (n, q)
    accuracy_design: Floats  # (patients who had a choice, p)
    scales: Floats  # (K,): the outcomes' standard deviations
    start: Floats  # (K,): standardised weights
    settings: ThresholdSettings

    @classmethod
    def of(cls, analysis: Analysis) -> JointModel:
        """Return the model for a fitted rule's patients, starting at its weights."""
        policy = analysis.predictions.policy
        return cls(
            analysis.cohort,
            analysis.design,
            analysis.predictions.designs[analysis.choice.accuracy_basis][analysis.cohort.choosers],
            policy.scales,
            policy.constant_weights,
            analysis.settings,
        )

    @classmethod
    def starting_at(
        cls,
        weights: Floats,
        cohort: Cohort,
        fitted: Effects,
        problem: Problem,
        settings: ThresholdSettings,
    ) -> JointModel:
        """Return the model for the patients of a search, starting at the weights that it found."""
        design = fitted.designs[fitted.designs.full_basis]
        return cls(cohort, design, problem.accuracy_design, fitted.scales, weights, settings)

    def _problem(self, error: LinearError) -> JointProblem:
        """Return the posterior in the form that the engine samples."""
        rows = self.cohort.choosers
        design = self.outcome_design[rows]
        n, n_terms = design.shape
        # With these contrasts every threshold is zero, so the engine's rule is x @ gamma >= 0.
        opposed = np.tile([1.0, -1.0], (n, 1))
        choices = make_problem(
            design,
            self.accuracy_design,
            opposed,
            self.cohort.arms[rows] == 1,
            self.settings.method,
            penalised=True,
        )
        effects = error.effects[0]
        covariance = np.ascontiguousarray(error.effect_covariance[0, :, :, 0].transpose(1, 3, 0, 2))
        weights, boundary = _starting_point(
            self.settings.engine, choices, effects, covariance, self.start
        )
        return JointProblem(
            boundary=choices,
            effects=effects,
            covariance=covariance,
            start=log_odds(weights).ravel(),
            first_boundary=boundary,
        )

    def sample(self, chain_streams: Streams) -> JointPosterior:
        """Return the posterior, sampled by one Metropolis-Hastings chain for each stream."""
        design = self.outcome_design
        settings = self.settings
        n, n_terms = design.shape
        n_outcomes = len(self.scales)
        error = linear_error(self.cohort, design, self.scales)
        n_samples = len(chain_streams) * JOINT_SAMPLES_PER_CHAIN
        check_fits(n_samples * (n_terms + n_outcomes) * n_outcomes, "n_chains", "Use fewer chains.")
        problem = self._problem(error)
        length = joint_length(settings, n_terms)
        samples = settings.engine.sample_joint(
            problem, length, JOINT_SAMPLES_PER_CHAIN, chain_streams, settings.threads
        )
        samples = _without_strays(settings.engine, problem.boundary, samples)
        signed_gram = (design.T * (2 * self.cohort.arms - 1)) @ design / n
        return JointPosterior(error, samples, signed_gram)

    def refit(self, treated: Bools, outcomes: Floats, stream: np.random.Generator) -> Floats:
        """Return the means (n, 2, K) of a bootstrap draw's outcomes, sharpened by its choices."""
        unscaled = outcomes * self.scales * self.cohort.schema.signs
        cohort = replace(self.cohort, arms=treated.astype(np.int64), outcomes=unscaled)
        posterior = replace(self, cohort=cohort).sample([stream])
        coefficients = posterior.sharpened_coefficients(posterior.weights.mean(axis=0))
        return arm_means(self.outcome_design, coefficients)
