"""What Cox's model needs beyond a Poisson regression: its residuals over time, and a test of them.

Patient i has the martingale residual dM_ib = event_ib - hazard_ib in each bin b at risk.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.pooled_records import PooledProblem, PooledSolution, mean_of
from fastcomp._nuisance.outcomes.sandwich import score_covariance
from fastcomp._runtime.arrays import Floats, Ints, inverse_root
from fastcomp._runtime.evidence import SIGNIFICANT, wald_pvalue
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, TINY


def _residual_sums(
    problem: PooledProblem, predictors: Floats, values: Floats
) -> Callable[[Ints], Floats]:
    """Return a function that gives patients' weighted sums (rows, m) of values[arm, b] * dM_ib."""
    sets = problem.risk_sets
    assert sets is not None
    expected = values * problem.baseline(predictors)[..., None]
    events = problem.weights * problem.response
    risks = problem.weights * mean_of("log", predictors)

    def sums(rows: Ints) -> Floats:
        at_event = values[sets.arms[rows], sets.stop[rows] - 1]
        return events[rows, None] * at_event - risks[rows, None] * sets.while_at_risk(
            expected, rows
        )

    return sums


def drift_scores(
    problem: PooledProblem, solution: PooledSolution, predictors: Floats
) -> Callable[[Ints], Floats]:
    """Return Cox's scores (rows, arms * q) less Poisson's (Lin and Wei, JASA 84, 1989)."""
    events = problem.events
    departures = solution.drift.T.reshape(*events.shape, -1)
    departures = departures / np.sqrt(events * solution.dispersion + TINY)[..., None]
    by_arm = np.broadcast_to(-departures, (len(problem.offsets), *departures.shape[1:]))
    return _residual_sums(problem, predictors, by_arm)


def ratios_change(cohort: Cohort, problem: PooledProblem, predictors: Floats) -> bool:
    """Return whether the arms' hazard ratios rise or fall significantly with time.

    It is the score test of Grambsch and Therneau (Biometrika 81, 1994), against the events' ranks,
    with a sandwich variance. An arm with few events could not have a baseline of its own.
    """
    sets = problem.risk_sets
    assert sets is not None
    if np.bincount(sets.arms, problem.response, sets.n_arms).min() < SMALLEST_CELL:
        return False
    (events,) = problem.events
    risks = problem.weights * mean_of("log", predictors)
    shares = sets.at_risk(risks) / sets.denominators(risks)
    information = events * np.sum(shares * (1 - shares), axis=0)
    ranks = (np.cumsum(events) - events / 2) / events.sum()
    ranks -= ranks @ information / (information.sum() + TINY)
    if ranks**2 @ information < ACCUMULATED_ROUNDING:  # the arms meet in only one bin
        return False
    values = ranks[:, None] * (np.eye(sets.n_arms)[:, None] - shares.T)
    scores = _residual_sums(problem, predictors, values[..., 1:])
    root = inverse_root(score_covariance(cohort, scores, sets.n_arms - 1))
    statistic = np.sum((root @ scores(np.arange(len(risks))).sum(axis=0)) ** 2)
    return wald_pvalue(float(statistic), sets.n_arms - 1, cohort.dof) < SIGNIFICANT
