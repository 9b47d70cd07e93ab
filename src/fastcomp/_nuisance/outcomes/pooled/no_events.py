"""The interval for a ratio of two arms, when one of them has no events.

The likelihood then has no maximum, so a Wald interval would only reflect the prior. One end is
zero. The other is the ratio at which that arm would go without events 2.5% of the time. If the
other arm has m events, that is where the arm's cumulative hazard, from the other's fitted risks, is

    m * (0.025 ** (-1 / m) - 1)

For rare events and no covariates, this is the exact conditional limit for a ratio of two Poisson
rates (Przyborowski and Wilenski, Biometrika 31, 1940). An arm with only events is its mirror.
"""

from __future__ import annotations

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.outcome_values import two_values
from fastcomp._nuisance.outcomes.pooled.response import Response
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.evidence import SIGNIFICANT
from fastcomp._runtime.tolerances import LARGEST_EXPONENT, ROUNDING


def _differs(y: Floats, value: float) -> np.ndarray:
    return np.abs(y - value) > ROUNDING * abs(value)


def _limits(y: Floats, response: Response) -> dict[int, float]:
    """Return the outcome's value without an event, under -1, and any greatest value under 1."""
    if response.link == "log":
        return {-1: response.origin}
    if response.link == "logit":
        return {-1: response.origin, 1: response.origin + response.unit}
    return dict(zip((-1, 1), two_values(y) or (), strict=False))


def arms_at_limit(cohort: Cohort, k: int, response: Response) -> Floats:
    """Return -1 for each arm without events, 1 for one with nothing else, and 0 for the others."""
    y = cohort.outcomes[:, k]
    sides = np.zeros(cohort.n_arms)
    for side, limit in _limits(y, response).items():
        sides[np.bincount(cohort.arms, _differs(y, limit), cohort.n_arms) == 0] = side
    return sides


def _largest_ratio(
    cohort: Cohort, k: int, response: Response, arm: int, other: int, side: int, predictors: Floats
) -> float:
    """Return the bound for `arm` over `other`, whose linear predictors (n,) are given."""
    from scipy.optimize import brentq

    y = cohort.outcomes[:, k]
    weights = cohort.effective_weights(y - cohort.mean(y))
    inside = cohort.arms == arm
    outside = cohort.arms == other
    with_event = weights[outside & _differs(y, _limits(y, response)[side])]
    n_events = with_event.sum() ** 2 / (with_event @ with_event)
    hazard = n_events * ((SIGNIFICANT / 2) ** (-1 / n_events) - 1)
    if response.link == "log":
        means = weights * np.exp(predictors - predictors.max())
        return float(hazard / (with_event.sum() * means[inside].sum() / means[outside].sum()))

    def excess(log_ratio: float) -> float:
        return weights[inside] @ np.logaddexp(0, log_ratio - side * predictors[inside]) - hazard

    if not excess(-LARGEST_EXPONENT) < 0 < excess(LARGEST_EXPONENT):
        return np.inf
    return float(np.exp(brentq(excess, -LARGEST_EXPONENT, LARGEST_EXPONENT)))


def one_sided_ends(
    cohort: Cohort, k: int, response: Response, contrast: Floats, predictors: Floats
) -> tuple[float, float] | None:
    """Return the ends of a ratio, or None if both arms have events and the Wald interval serves.

    `predictors` (arms, n) are on the link's scale. With groups there is no bound, for an arm
    without events cannot show how much they cluster.
    """
    sides = arms_at_limit(cohort, k, response) * (contrast != 0)
    if response.link == "identity" or not sides.any():
        return None
    if np.count_nonzero(sides) > 1 or cohort.clustered:
        return 0.0, np.inf
    arm = int(np.flatnonzero(sides)[0])
    other = int(np.flatnonzero(contrast == -contrast[arm])[0])
    side = int(sides[arm])
    bound = _largest_ratio(cohort, k, response, arm, other, side, predictors[other])
    return (0.0, bound) if side * contrast[arm] < 0 else (1 / bound, np.inf)
