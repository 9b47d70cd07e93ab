"""The logit model's reduced form: two sets of slopes on the instruments, and their covariance.

The *instruments* are the covariates outside the habit, and whatever else the outcome models'
effects follow. They move the effects and, under the model, reach the choice in no other way. Let

    delta (L,)     be the slopes on them of a plain logit of the arm, and
    Gamma (L, K)   be the slopes on them of the K outcomes' contrasts.

Neither estimate assumes anything about the weights. The logit model with constant weights says that

    delta = Gamma @ alpha,    where alpha = kappa * weights.

That is the setting of classical minimum distance (Newey and McFadden, Handbook of Econometrics 4,
1994): alpha should bring the two sides close, for their errors. Here the equation gives only tests
and intervals, in `overidentification` and `anderson_rubin`. The estimate is the conditional
logit's. Where the contrasts are not linear in the instruments, the equation holds to first order.

The covariance of delta is the cluster-robust sandwich, with a floor that is described below. That
of Gamma comes from the outcome models. The two errors are taken as uncorrelated, because the
outcomes' residuals have mean zero given the covariates and the arms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from fastcomp._choice.interface import Analysis
from fastcomp._choice.logit.estimation import habit_design
from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.basis import orthonormalise, outside_span
from fastcomp._nuisance.outcomes.effect_error import Axes
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._nuisance.plain import fit_plain, plain_probabilities
from fastcomp._runtime.arrays import Bools, Floats, Ints, inverse_root, pick
from fastcomp._runtime.memo import memoised
from fastcomp._runtime.seeds import streams
from fastcomp._runtime.tolerances import TINY_SCALE

# The floor on the generalised design effects, which are the eigenvalues of the sandwich relative to
# the model-based covariance (Rao and Scott, Annals of Statistics 12, 1984). They are near one for
# independent patients under a true model. But their estimates can vanish, and the sandwich would
# then claim certainty: a level that is seen in one arm only has residuals of zero, and with fewer
# groups than coefficients the meat is singular. The floor is ours, and its value has no derivation.
# The study "least-design-effect" in benches/studies varies it.
_LEAST_DESIGN_EFFECT = 0.5

# These three only tell a direction that exists from one that rounding has left behind.
_LEAST_CURVATURE = 1e-8  # the share of a term's mean square that must lie outside the design
_LEAST_INFORMATION = 1e-12  # for each patient, along an axis of the orthonormal design
_LEAST_COSINE = 1e-8  # between a direction of the design and the habit, for it to be the habit's


@dataclass(frozen=True)
class ReducedForm:
    """The slopes, on axes along which delta's model-based covariance is the identity.

    Gamma's sign is turned, so that (1, alpha) @ slopes is delta - Gamma @ alpha.
    """

    slopes: Floats  # (1 + K, L): delta, then minus each outcome's Gamma
    covariance: Floats  # (1 + K, L, 1 + K, L)
    unbiased: Bools  # (K,): whether an outcome's Gamma is unbiased, and not a posterior mean
    effective_units: float  # of independent groups or rows

    @property
    def n_restrictions(self) -> int:
        """The number q of equations beyond the K that alpha can satisfy."""
        return self.slopes.shape[1] - len(self.unbiased)


def choice_residuals(cohort: Cohort, probabilities: Floats) -> Floats:
    """Return 1(A_i = a) - p_i(a) for each later arm (n, arms - 1), times the sample weights."""
    received = cohort.arms[:, None] == np.arange(1, cohort.n_arms)
    return (received - probabilities[:, 1:]) * cohort.sample_weights[:, None]


def _curved_parts(cohort: Cohort, design: Floats, terms: Floats) -> Floats:
    """Return an orthonormal basis (n, arms - 1, t) for the parts of terms outside the design."""
    mean_squares = cohort.mean(terms.reshape(len(terms), -1) ** 2).reshape(terms.shape[1:])
    norms = np.sqrt(mean_squares.sum(axis=0)) + TINY_SCALE
    residuals = outside_span(cohort, design, terms) / norms
    gram = np.tensordot(residuals * cohort.shares[:, None, None], residuals, ((0, 1), (0, 1)))
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    kept = eigenvalues > _LEAST_CURVATURE
    return residuals @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))


def _regressors(analysis: Analysis) -> tuple[Floats, Floats]:
    """Return the plain logit's orthonormal design (n, Q), and its terms (n, arms - 1, t).

    The design has coefficients for each arm. Each term has one for all the arms.
    """
    cohort = analysis.cohort
    stream = streams(analysis.settings.random_state, "instruments", 1)[0]
    columns, terms = analysis.predictions.policy.outcomes.instruments(analysis.outcome_data, stream)
    design = analysis.design
    if columns.size:
        widened = np.hstack([design[:, 1:], columns])
        _, design = orthonormalise(widened, list(range(widened.shape[1])), cohort.weights)
    if terms.size:
        terms = _curved_parts(cohort, design, terms)
    return design, terms


def _outside_habit(analysis: Analysis, design: Floats, n_terms: int) -> Floats:
    """Return the (L, coefficients) map from the plain logit to its slopes on the instruments.

    Those are the terms' coefficients, and each arm's along the directions that the habit lacks.
    """
    cohort = analysis.cohort
    habit = habit_design(analysis.predictions.designs, analysis.choice.habit_basis)
    overlap = design.T @ (habit * cohort.sample_weights[:, None]) / cohort.sample_weights.sum()
    directions, cosines, _ = np.linalg.svd(overlap)
    habit_rank = np.count_nonzero(cosines > _LEAST_COSINE)
    of_arms = np.kron(np.eye(cohort.n_arms - 1), directions[:, habit_rank:].T)
    of_terms = np.eye(n_terms, n_terms + of_arms.shape[1])
    return np.vstack([of_terms, np.pad(of_arms, ((0, 0), (n_terms, 0)))])


def _estimable(cohort: Cohort, choice_sets: Bools, design: Floats, slopes: Floats) -> Floats:
    """Return the combinations of these slopes that choices can tell, given the choice sets.

    No choice tells how a flag would move the odds of the arm that it bars. Such directions are
    those without information when every arm in a set is equally likely.
    """
    chances = (choice_sets / choice_sets.sum(axis=1, keepdims=True))[:, 1:]
    later_arms = range(cohort.n_arms - 1)

    def block(a: int, b: int) -> Floats:
        covariances = chances[:, a] * ((a == b) - chances[:, b])
        return (design.T * (cohort.shares * covariances)) @ design

    information = np.block([[block(a, b) for b in later_arms] for a in later_arms])
    values, vectors = np.linalg.eigh(information)
    untold = slopes[:, -len(vectors) :] @ vectors[:, values < _LEAST_INFORMATION]
    if not untold.size:
        return slopes
    combinations, cosines, _ = np.linalg.svd(untold)
    return combinations[:, np.count_nonzero(cosines > _LEAST_COSINE) :].T @ slopes


def _scores(design: Floats, terms: Floats, residuals: Floats, rows: Ints) -> Floats:
    """Return these patients' parts (rows, coefficients) of the plain logit's score."""
    of_design = (residuals[rows, :, None] * design[rows, None]).reshape(len(rows), -1)
    if not terms.size:
        return of_design
    of_terms = np.einsum("ia,iat->it", residuals[rows], terms[rows])
    return np.hstack([of_terms, of_design])


def _floored_sandwich(
    cohort: Cohort, to_slopes: Floats, bread_root: Floats, meat: Floats
) -> Floats:
    """Return the (L, L) covariance of delta, with no generalised design effect below the floor.

    The bread, which is the inverse of the information, is bread_root.T @ bread_root.
    """
    design_effects, directions = np.linalg.eigh(bread_root @ meat @ bread_root.T)
    # Unequal sample weights alone give Kish's design effect, so the floor is relative to that.
    of_weighting = cohort.mean(cohort.sample_weights)
    floored = np.maximum(design_effects, _LEAST_DESIGN_EFFECT * of_weighting)
    root = to_slopes @ bread_root.T @ directions * np.sqrt(floored)
    return root @ root.T


def _loadings(
    cohort: Cohort,
    design: Floats,
    terms: Floats,
    probabilities: Floats,
    bread: Floats,
    rows: Ints,
) -> Floats:
    """Return the derivative (rows, arms, L) of delta in each patient's utility under each arm.

    `bread` (L, coefficients) takes a change in the plain logit's score to the change in delta.
    """
    n_slopes = len(bread)
    n_terms = terms.shape[2]
    probabilities = probabilities[rows]
    of_terms = bread[:, :n_terms].T
    of_design = bread[:, n_terms:].reshape(n_slopes, -1, design.shape[1]).transpose(2, 1, 0)
    loadings = np.zeros((len(probabilities), cohort.n_arms, n_slopes))
    loadings[:, 1:] = np.tensordot(design[rows], of_design, 1) + terms[rows] @ of_terms
    # The derivative of p(b) in the utility of arm a is p(a) * (1(a = b) - p(b)).
    loadings -= probabilities[:, None] @ loadings
    loadings *= (probabilities * cohort.sample_weights[rows, None])[..., None]
    return loadings


@memoised
def reduced_form(analysis: Analysis) -> ReducedForm:
    """Return delta and Gamma for these patients, with their covariance."""
    cohort = analysis.cohort
    design, terms = _regressors(analysis)
    n_terms = terms.shape[2]
    if design is analysis.design and not n_terms:
        plain = analysis.plain
    else:
        plain = fit_plain(cohort, design, analysis.settings, terms)
    probabilities = plain_probabilities(
        design, plain.coefficients, cohort.choice_sets, terms if n_terms else None
    )

    outside = _outside_habit(analysis, design, n_terms)
    if cohort.choice_sets is not None:
        outside = _estimable(cohort, cohort.choice_sets, design, outside)
    bread_root = inverse_root(plain.information)
    model_based_covariance = (outside @ bread_root.T) @ (outside @ bread_root.T).T
    to_slopes = inverse_root(model_based_covariance) @ outside
    delta = to_slopes @ plain.coefficients
    scores = partial(_scores, design, terms, choice_residuals(cohort, probabilities))
    meat = score_covariance(cohort, scores, len(plain.coefficients))

    bread = to_slopes @ bread_root.T @ bread_root
    loadings = partial(_loadings, cohort, design, terms, probabilities, bread)
    axes = Axes(design, to_slopes[:, n_terms:], loadings, pick(probabilities, cohort.arms))
    gamma = analysis.predictions.policy.outcomes.effect_error(analysis.outcome_data, axes)

    slopes = np.vstack([delta, -gamma.effects])
    covariance = np.zeros((*slopes.shape, *slopes.shape))
    covariance[0, :, 0] = _floored_sandwich(cohort, to_slopes, bread_root, meat)
    covariance[1:, :, 1:] = gamma.covariance
    return ReducedForm(slopes, covariance, gamma.unbiased, cohort.effective_units)
