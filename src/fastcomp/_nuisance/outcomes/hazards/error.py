"""The error in mean outcomes that come from hazards."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.pooled_records import link_of
from fastcomp._nuisance.outcomes.effect_error import Axes, EffectError, Errors
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._runtime.arrays import Floats, Ints, at_arms, block_diagonal, inverse_root, softmax
from fastcomp._runtime.tolerances import TINY, TINY_SCALE

_SHARES = (np.arange(200) + 0.5) / 200  # a grid to integrate over


def with_doubt_about_hazards(
    cohort: Cohort, modelled: EffectError, residuals: Floats, axes: Axes
) -> EffectError:
    """Return the model's effects, moved towards doubly robust ones as far as the two disagree.

    Weighting the residuals (n, K) by the inverse propensity corrects the effects whether or not the
    hazards are proportional, but is several times as noisy. So the model's bias is taken as a
    random effect, whose variance is a multiple of V, that of the correction c (after Green and
    Strawderman, JASA 86, 1991). The share s of c that is kept has a uniform prior, as in Morris
    (JASA 78, 1983). With the statistic Q for no bias, on d degrees of freedom,

        p(s | Q)  ~  (1 - s) ** (d / 2) * exp(-(1 - s) Q / 2)

    The effects move by E[s] c, and their covariance grows by E[s] V + var(s) c c'.

    Only the part in the span of the modelled effects is corrected, for the weights rest on that.
    """
    effects = modelled.effects
    span = inverse_root(effects @ effects.T) @ effects
    if not len(span):
        return modelled
    from_span = block_diagonal([span] * len(effects))

    def corrections(rows: Ints) -> Floats:
        # A loading has the propensity as a factor, so nobody gets a large weight.
        loadings = at_arms(axes.loadings(rows), cohort.arms[rows]) @ span.T
        loadings /= np.maximum(axes.propensities[rows, None], TINY)
        return (residuals[rows, :, None] * loadings[:, None]).reshape(len(rows), -1)

    by_patient = np.vstack([corrections(rows) for rows in axes.blocks()])
    correction = by_patient.sum(axis=0)
    by_patient -= np.vstack([modelled.influence(rows) @ from_span.T for rows in axes.blocks()])
    covariance = score_covariance(cohort, by_patient.__getitem__, len(correction))
    standardised = inverse_root(covariance) @ correction
    dropped = 1 - _SHARES
    posterior = softmax(
        (len(standardised) * np.log(dropped) - standardised @ standardised * dropped) / 2
    )
    kept = posterior @ _SHARES
    doubt = posterior @ (_SHARES - kept) ** 2 * np.outer(correction, correction)
    added = from_span.T @ (kept * covariance + doubt) @ from_span
    return modelled._replace(
        effects=effects + kept * (correction @ from_span).reshape(effects.shape),
        covariance=modelled.covariance + added.reshape(modelled.covariance.shape),
        influence=lambda rows: modelled.influence(rows) + kept * by_patient[rows] @ from_span,
    )


def as_logits(
    cohort: Cohort, design: Floats, shares: Floats, slopes: Floats
) -> tuple[Floats, Floats]:
    """Return the logistic regression (arms, K, q) that is nearest to some means, and its Jacobian.

    `shares` (n, arms, K) are the means, from 0 to 1. `slopes` (C, n, arms, K) are their derivatives
    in each cause's log hazard. The Jacobian runs from (C, arms, q) to (K, arms, q).
    """
    (n_causes, _, n_arms, n_outcomes), q = slopes.shape, design.shape[1]
    coefficients = np.empty((n_arms, n_outcomes, q))
    jacobian = np.zeros((n_causes, n_arms, q, n_outcomes, n_arms, q))
    for arm, k in np.ndindex(n_arms, n_outcomes):
        own = shares[:, arm, k]
        weighted = design.T * (cohort.shares * own * (1 - own))
        root = inverse_root(weighted @ design)
        inverse = root.T @ root
        coefficients[arm, k] = inverse @ (weighted @ link_of("logit", own))
        for cause, slope in enumerate(slopes[:, :, arm, k]):
            jacobian[cause, arm, :, k, arm] = (
                (design.T * (cohort.shares * slope)) @ design @ inverse
            )
    return coefficients, jacobian.reshape(n_causes * n_arms * q, -1)


def with_baseline_error(
    cohort: Cohort,
    design: Floats,
    shares: Floats,
    residuals: Floats,
    errors: Errors,
    strata: Sequence[Sequence[int]],
) -> Errors:
    """Return the errors of that regression, with the baselines' own among them.

    The hazards' coefficients leave out the baselines' shape. So the error in each stratum's mean
    outcome is replaced by that of its doubly robust mean, whose residuals (n, K) are given.
    """
    _, n_arms, n_outcomes = shares.shape
    received = cohort.arms == np.arange(n_arms)[:, None]
    members = np.array([received[list(arms)].any(axis=0) for arms in strata]).T * 1.0
    # These take the coefficients to each stratum's totals, and those back to its intercepts.
    to_levels: Floats = np.zeros((n_outcomes, n_arms, design.shape[1], n_outcomes, len(strata)))
    from_levels = np.zeros_like(to_levels)
    for k, stratum in np.ndindex(n_outcomes, len(strata)):
        arms = list(strata[stratum])
        variances = (shares[:, arms, k] * (1 - shares[:, arms, k])).T * received[arms]
        to_levels[k, arms, :, k, stratum] = totals = (variances * cohort.shares) @ design
        from_levels[k, arms, 0, k, stratum] = 1 / (totals[:, 0].sum() + TINY_SCALE)
    n_levels = n_outcomes * len(strata)
    to_levels, from_levels = to_levels.reshape(-1, n_levels), from_levels.reshape(-1, n_levels).T

    def influence(rows: Ints) -> Floats:
        own = residuals[rows] * cohort.shares[rows, None]
        return (own[:, :, None] * members[rows, None]).reshape(len(rows), -1)

    both = Errors.joined(cohort, [errors, Errors.of(cohort, influence, n_levels)])
    return both.mapped(np.vstack([np.eye(len(to_levels)) - to_levels @ from_levels, from_levels]))
