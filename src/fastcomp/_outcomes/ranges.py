"""Whether a model predicts means that an outcome cannot have."""

import numpy as np

from fastcomp._outcomes.interface import OutcomeData
from fastcomp._runtime.arrays import Floats

_OUT_OF_RANGE = 0.02  # of the patients
_PILED = 0.05  # share of the patients at an outcome's extreme, which makes that a true limit


def _limits(outcome: Floats) -> tuple[float, float]:
    """What the outcome cannot go beyond, as far as its values show. A long tail is no limit."""
    least, most = outcome.min(), outcome.max()
    at_least, at_most = np.count_nonzero(outcome == least), np.count_nonzero(outcome == most)
    if at_least + at_most == len(outcome):
        return least, most
    piled = max(5, _PILED * len(outcome))
    low = least if at_least > piled else 0 if least >= 0 else -np.inf
    return low, most if at_most > piled else 0 if most <= 0 else np.inf


def beyond_range(data: OutcomeData, by_arm: Floats) -> str:
    """In words, the outcomes whose means (K, arms, n) often leave their range; empty if none."""
    cohort, cases = data.cohort, []
    for name, means, outcome in zip(cohort.schema.outcomes, by_arm, data.observed.T, strict=True):
        low, high = _limits(outcome)
        share = cohort.mean((means.min(axis=0) < low - 1e-6) | (means.max(axis=0) > high + 1e-6))
        if share > _OUT_OF_RANGE:
            cases.append(f"{name!r} for {share:.0%} of patients")
    return ", and of ".join(cases)
