"""Code an outcome for its link, so that the priors mean the same whatever its units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastcomp._data.outcome_values import two_values
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.specification import MEASURES
from fastcomp._runtime.arrays import Bools

# Pairs of values that stand for no event and an event, and are not amounts.
_EVENT_CODES = (1, 2), (-1, -2), (-1, 1)
RESCALE = (
    "Rescale it so that its least value is 0 and its greatest is 1. That changes its units, so "
    "multiply any weight that you state for it by its old range, and rescale any bound on it."
)


@dataclass(frozen=True)
class Response:
    """The regression is of (outcome - origin) / unit."""

    link: str
    origin: float
    unit: float
    dispersed: bool = True  # whether the dispersion is estimated; otherwise it is one
    hazard: bool = False  # it is an event at some time, and the regression is Cox's
    stratified: bool = False  # each arm then has a baseline hazard of its own

    @property
    def measure(self) -> str:
        """What an effect on its link's scale is called."""
        return "hazard ratio" if self.hazard else MEASURES[self.link]


HAZARD = Response("log", origin=0.0, unit=1.0, dispersed=False, hazard=True)


def code_response(link: str, data: OutcomeData, k: int) -> Response:
    """Return the coding of outcome k for this link.

    The response is standardised under the identity, runs from 0 to 1 under the logit, and has a
    mean of one under the log.
    """
    if data.risk_sets:
        return HAZARD
    cohort = data.cohort
    y = cohort.outcomes[:, k]
    mean = float(cohort.mean(y))
    if link == "identity":
        return Response(link, origin=mean, unit=float(cohort.std(y)))

    pair = two_values(y)
    low = y.min()
    high = y.max()
    if link == "logit":
        if pair:
            no_event, event = pair
            return Response(link, origin=no_event, unit=event - no_event, dispersed=False)
        if 0 <= low <= high <= 1 or -1 <= low <= high <= 0:
            return Response(link, origin=0.0, unit=float(np.sign(mean)))
        needs = "two values, or shares from 0 to 1"
        remedy = f"{RESCALE} Or give"
    else:
        if pair and pair in _EVENT_CODES:
            no_event, _ = pair
            return Response(link, origin=no_event, unit=mean - no_event)
        if low >= 0 or high <= 0:
            return Response(link, origin=0.0, unit=mean)
        needs = "values of one sign"
        remedy = "Give"
    raise ValueError(
        f'The link "{link}" needs {needs}, but the outcome {cohort.schema.outcomes[k]!r} runs from '
        f'{low:g} to {high:g}. {remedy} it link="auto" or "identity".'
    )


def unvarying_arms(data: OutcomeData, k: int) -> Bools:
    """Return, for each arm, whether all its patients have the same value of outcome k."""
    cohort = data.cohort
    y = cohort.outcomes[:, k]
    if data.risk_sets:  # their times vary, unless none has the event
        return np.bincount(cohort.arms, y, cohort.n_arms) == 0
    return np.array([np.ptp(y[cohort.arms == arm]) == 0 for arm in range(cohort.n_arms)])
