"""The Huber-White sandwich covariance, with a correction for leverage.

Least squares and the pooled model share it. Patient i has the design row x_i, the sample weight w_i
and, for one outcome, the fitted mean mu_i with the model's variance phi V_i. Then

    r_i        = w_i (y_i - mu_i) / phi              the weighted residual; x_i r_i is the score
    a_i        = w_i V_i / phi                       the working weight; a_i x_i x_i' is information
    bread      = (sum_i a_i x_i x_i' + any prior's precision) ** -1
    h_i        = a_i x_i' bread x_i                  the leverage
    meat       = sum_i r_i ** 2 x_i x_i'  +  sum_i h_i (w_i a_i) x_i x_i'
    covariance = bread @ meat @ bread

The first sum alone gives HC0, which allows for unequal variances (Huber, Fifth Berkeley Symposium
1, 1967; White, Econometrica 48, 1980). With groups, the scores are added up within each group
before they are squared (Liang and Zeger, Biometrika 73, 1986), and each is first multiplied by
`Cohort.leverage_corrections`. With several outcomes, their scores are stacked.

The second sum is the leverage term. The model gives r_i the variance w_i a_i, but a fit follows its
own patients, so that about the share h_i of that is missing from r_i ** 2. HC2 (MacKinnon and
White, Journal of Econometrics 29, 1985) makes it up from the same residual:

    r_i ** 2 / (1 - h_i)  =  r_i ** 2  +  h_i * r_i ** 2 / (1 - h_i)

We depart from HC2 by putting the model's variance in place of the last r_i ** 2 / (1 - h_i). Both
are unbiased for unweighted least squares with equal variances. But ours stays finite at h_i = 1,
and above zero where the residuals vanish, so that a rare level, or a stretch without events, does
not pass for certainty. The term is for each patient's own leverage, even with groups.

If patients were sampled by their outcome, a heavy weight goes with a small residual, and w_i a_i
overstates the variance. So the term is divided by `Cohort.oversampling`.

A patient informs only the coefficients of the arm received, so the meat has a block for each arm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._runtime.arrays import Floats, Ints, row_blocks
from fastcomp._runtime.limits import check_fits

# Scores are made for a block of patients at a time, which only saves memory.
_NUMBERS_IN_A_BLOCK = 500_000
_LEAST_ROWS_IN_A_BLOCK = 64
_COPIES_OF_COVARIANCE = 6  # that the memory limit allows for, as `limits.MAX_COEFFICIENTS` does


def _score_blocks(n: int, n_scores: int) -> Iterator[slice]:
    return row_blocks(n, max(_LEAST_ROWS_IN_A_BLOCK, _NUMBERS_IN_A_BLOCK // n_scores))


def _group_totals(groups: Ints, scores: Callable[[Ints], Floats], width: int) -> Iterator[Floats]:
    """Yield the groups' total scores (groups, width), for a block of groups at a time."""
    order = np.argsort(groups, kind="stable")
    ends_group = np.append(np.diff(groups[order]) > 0, True)
    unfinished = np.zeros(width)  # the total so far of a group that spans blocks
    for rows in _score_blocks(len(groups), width):
        block = scores(order[rows])
        block[0] += unfinished
        ends = ends_group[rows]
        starts = np.flatnonzero(np.append(True, ends[:-1]))
        totals = np.add.reduceat(block, starts)
        if ends[-1]:
            unfinished = np.zeros(width)
            yield totals
        else:
            unfinished = totals[-1]
            yield totals[:-1]


def score_covariance(cohort: Cohort, scores: Callable[[Ints], Floats], width: int) -> Floats:
    """Return the (width, width) sum of the outer products of each independent unit's total score.

    `scores` returns the scores (rows, width) of the patients that it is given. Each is multiplied
    by the cohort's correction for the leverage of its unit on a mean.
    """
    check_fits(
        _COPIES_OF_COVARIANCE * width**2,
        "The covariance of the estimates",
        "Use fewer covariates, arms or outcomes.",
    )

    def corrected(rows: Ints) -> Floats:
        return scores(rows) * cohort.leverage_corrections[rows, None]

    blocks: Iterator[Floats]
    if cohort.groups is None:
        patients = np.arange(len(cohort.X))
        blocks = (corrected(patients[rows]) for rows in _score_blocks(len(patients), width))
    else:
        blocks = _group_totals(cohort.groups, corrected, width)
    covariance = np.zeros((width, width))
    for totals in blocks:
        covariance += totals.T @ totals
    return covariance


def arm_blocks(cohort: Cohort, design: Floats) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield each arm's patients a block at a time, as the arm, their rows and their design."""
    for arm in range(cohort.n_arms):
        members = np.flatnonzero(cohort.arms == arm)
        for block in row_blocks(len(members)):
            rows = members[block]
            yield arm, rows, design.take(rows, axis=0)


def leverages(cohort: Cohort, design: Floats, breads: Floats, working_weights: Floats) -> Floats:
    """Return each patient's h_i (n,), from the bread (arms, q, q) of each arm's coefficients."""
    quadratic_forms = np.empty(len(design))
    for arm, rows, x in arm_blocks(cohort, design):
        quadratic_forms[rows] = np.einsum("ij,ij->i", x @ breads[arm], x)
    return working_weights * quadratic_forms


def leverage_terms(cohort: Cohort, design: Floats, missing_variances: Floats) -> Floats:
    """Return each arm's leverage term (arms, q, q), from each patient's h_i w_i a_i (n,)."""
    q = design.shape[1]
    terms = np.zeros((cohort.n_arms, q, q))
    for arm, rows, x in arm_blocks(cohort, design):
        terms[arm] += (x.T * missing_variances[rows]) @ x
    return terms


def _scores(design: Floats, residuals: Floats, rows: Ints) -> Floats:
    """Return these patients' scores (rows, q * K) for the coefficients of their own arms."""
    x = design.take(rows, axis=0)
    return (x[:, :, None] * residuals[rows, None]).reshape(len(rows), -1)


def scores_in_all_arms(cohort: Cohort, design: Floats, residuals: Floats, rows: Ints) -> Floats:
    """Return these patients' scores (rows, arms * q * K), which are zero in the other arms."""
    scores = np.zeros((len(rows), cohort.n_arms, design.shape[1] * residuals.shape[1]))
    scores[np.arange(len(rows)), cohort.arms[rows]] = _scores(design, residuals, rows)
    return scores.reshape(len(rows), -1)


def sandwich_meat(
    cohort: Cohort,
    design: Floats,
    residuals: Floats,
    leverage: Floats,
    scores_of: Callable[[Ints], Floats] | None = None,
) -> Floats:
    """Return the meat (arms, q, K, arms, q, K), from the weighted residuals (n, K).

    `leverage` (arms, q, K, q, K) holds each arm's leverage term for every pair of outcomes.
    `scores_of` replaces `scores_in_all_arms`, for a model whose patients inform other arms too.
    """
    n_arms, q, n_outcomes = shape = leverage.shape[:3]
    meat = np.zeros(2 * shape)
    for arm in range(n_arms):
        meat[arm, :, :, arm] = leverage[arm]
    if scores_of or cohort.groups is not None:
        scores_of = scores_of or partial(scores_in_all_arms, cohort, design, residuals)
        meat += score_covariance(cohort, scores_of, n_arms * q * n_outcomes).reshape(meat.shape)
        return meat
    for arm in range(n_arms):  # without groups, one arm's scores are independent of another's
        members = np.flatnonzero(cohort.arms == arm)
        for block in _score_blocks(len(members), q * n_outcomes):
            scores = _scores(design, residuals, members[block])
            meat[arm, :, :, arm] += (scores.T @ scores).reshape(q, n_outcomes, q, n_outcomes)
    return meat
