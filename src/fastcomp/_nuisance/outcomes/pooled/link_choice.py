"""Choose an outcome's link where the user has not, and fit it.

An outcome with two values gets the logit, and one with both signs the identity. Any other is fitted
under both the identity and the log, and each patient's loss under each is

    loss_i = (residual_i * n / (n - dof)) ** 2 / (the log model's mean for patient i)

The numerator's mean is generalised cross-validation's estimate of the error on new patients (Golub,
Heath and Wahba, Technometrics 21, 1979). The denominator is our addition, so that a few huge values
do not decide. The log link is taken if a paired z test finds its mean loss clearly lower.

With curves, each link has a search of its own, for a bend could otherwise pass for the log link.
Terms also let either link imitate the other. So of two that tie, the one with fewer terms is taken,
or with equally many the one with the lower loss. If neither has any, the identity is taken.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastcomp._data.outcome_values import two_values
from fastcomp._engine.pooled_records import mean_of
from fastcomp._nuisance.outcomes.curves.knots import Grid
from fastcomp._nuisance.outcomes.curves.search import Search
from fastcomp._nuisance.outcomes.curves.terms import Terms
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.cox import ratios_change
from fastcomp._nuisance.outcomes.pooled.known import known_effects
from fastcomp._nuisance.outcomes.pooled.regression import (
    PooledFit,
    Regression,
    fixed_by_arm,
    regress,
)
from fastcomp._nuisance.outcomes.pooled.response import code_response
from fastcomp._nuisance.outcomes.pooled.specification import as_pooled
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.evidence import SIGNIFICANT, standard_errors_needed

# The least denominator of a loss, as a share of the outcome's mean, so that patients whose means
# are near zero do not decide either. It is a round number, with no derivation.
_LEAST_MEAN = 0.1
_LEAST_VARIANCE = 1e-24  # keeps the statistic finite if both links fit exactly
# A term was chosen to fit, so it counts as three coefficients. That is after the charge that MARS
# makes for a knot (Friedman, Annals of Statistics 19, 1991).
_DOF_OF_A_TERM = 3


class Room(NamedTuple):
    """What a search for curves may use."""

    grid: Grid
    most_terms: int


class _Linked(NamedTuple):
    """One outcome's fit under one link."""

    fit: PooledFit
    terms: Terms
    means: Floats  # (n,): of the response
    residuals: Floats  # (n,): times n / (n - dof)


def _regression_under(
    data: OutcomeData, k: int, room: Room | None, link: str, terms: Terms | None = None
) -> tuple[Regression, bool]:
    """Return outcome k's regression under this link, and whether a search ran out of room.

    It is on these terms, or else on any that a search finds.
    """
    response = code_response(link, data, k)
    with_terms = partial(regress, data, k, response)
    if not room or terms is not None:
        return with_terms(terms or ()), False
    arm_sets = known_effects(data, k, response.unit).arm_sets
    regression, had_room = Search(data, *room, k, arm_sets, with_terms).run()
    return regression, not had_room


def _fit_hazard(data: OutcomeData, k: int, room: Room | None) -> tuple[PooledFit, Terms]:
    """Return Cox's model, with a baseline for each arm if their ratios change with time."""
    regression, cut_short = _regression_under(data, k, room, "log")
    is_known = len(regression.known.effects) > 0
    if not is_known and ratios_change(data.cohort, regression.problem, regression.predictors):
        stratified = replace(regression.response, stratified=True)
        regression = regress(data, k, stratified, regression.terms)
    return replace(regression.to_fit(), cut_short=cut_short), regression.terms


def _fit_under(
    data: OutcomeData, k: int, room: Room | None, link: str, terms: Terms | None = None
) -> _Linked:
    """Return that regression's fit, with what the choice between links needs."""
    regression, cut_short = _regression_under(data, k, room, link, terms)
    fit = replace(regression.to_fit(), cut_short=cut_short)
    n = regression.problem.weights.sum()
    dof = regression.solution.effective_dof + (_DOF_OF_A_TERM - 1) * len(regression.terms)
    means = mean_of(link, regression.predictors)
    residuals = (regression.problem.response - means) * (n / max(n - dof, 1))
    return _Linked(fit, regression.terms, means, residuals)


def _advantage_of_log(data: OutcomeData, identity: _Linked, log: _Linked) -> float:
    """Return by how many standard errors the log link's mean loss is below the identity's."""
    to_log_units = identity.fit.response.unit / log.fit.response.unit
    identity_squares = (to_log_units * identity.residuals) ** 2
    log_squares = log.residuals**2
    differences = ((identity_squares - log_squares) / np.maximum(log.means, _LEAST_MEAN))[:, None]
    mean = data.cohort.mean(differences).item()
    variance = data.cohort.mean_variance(differences).item()
    return float(mean / np.sqrt(variance + _LEAST_VARIANCE))


def _under_best_link(data: OutcomeData, k: int, room: Room | None) -> _Linked:
    """Return the fit of outcome k, under the link that the user or the data choose."""
    fit_under = partial(_fit_under, data, k, room)
    link = as_pooled(data.specifications[k]).link
    if link != "auto":
        return fit_under(link)
    y = data.cohort.outcomes[:, k]
    if two_values(y):
        return fit_under("logit")
    identity = fit_under("identity")
    if y.min() < 0 < y.max():
        return identity
    margin = standard_errors_needed(SIGNIFICANT)  # within it, the links are tied
    if identity.terms:  # the log link's own search is slow, so first see whether it has a chance
        borrowing = fit_under("log", identity.terms)
        if _advantage_of_log(data, identity, borrowing) <= -margin:
            return identity
    log = fit_under("log")
    advantage = _advantage_of_log(data, identity, log)
    tied = -margin < advantage <= margin
    log_is_plainer = (len(log.terms), -advantage) < (len(identity.terms), 0)
    takes_log = advantage > margin or (tied and identity.terms and log_is_plainer)
    best = log if takes_log else identity
    return best._replace(fit=replace(best.fit, tied=tied))


def fit_outcome(data: OutcomeData, k: int, room: Room | None = None) -> tuple[PooledFit, Terms]:
    """Return the fit of outcome k, and the terms that its last coefficients are for.

    It is searched for curves if there is `room` for them.
    """
    if exact := fixed_by_arm(data, k):
        return exact, ()
    if data.risk_sets:
        return _fit_hazard(data, k, room)
    best = _under_best_link(data, k, room)
    return best.fit, best.terms
