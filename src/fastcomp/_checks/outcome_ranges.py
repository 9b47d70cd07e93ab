"""Whether a model predicts means that an outcome cannot have."""

import numpy as np

from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.tolerances import SINGLE_ROUNDING

# These decide only whether a caution is shown.
_MANY_OUT_OF_RANGE = 0.02  # of the patients
# An outcome's extreme is taken for a true limit if more patients have it than both of these.
_PILED_SHARE = 0.05
_PILED_PATIENTS = 5


def _limits(outcome: Floats) -> tuple[float, float]:
    """Return what the outcome cannot go beyond, as far as its values show.

    An extreme is a limit if patients are piled there, or if the outcome has only two values. Zero
    is a limit if no value crosses it. The end of a long tail is none.
    """
    least = outcome.min()
    most = outcome.max()
    n_at_least = np.count_nonzero(outcome == least)
    n_at_most = np.count_nonzero(outcome == most)
    if n_at_least + n_at_most == len(outcome):
        return least, most
    piled = max(_PILED_PATIENTS, _PILED_SHARE * len(outcome))
    low = 0 if least >= 0 else -np.inf
    high = 0 if most <= 0 else np.inf
    if n_at_least > piled:
        low = least
    if n_at_most > piled:
        high = most
    return low, high


def beyond_range(data: OutcomeData, by_arm: Floats) -> str:
    """Return words for the outcomes whose means (K, arms, n) often leave their range, or none."""
    cohort = data.cohort
    allowed = True if cohort.allowed is None else cohort.allowed.T
    cases = []
    for name, means, outcome in zip(cohort.schema.outcomes, by_arm, data.observed.T, strict=True):
        low, high = _limits(outcome)
        too_low = means.min(axis=0, where=allowed, initial=np.inf) < low - SINGLE_ROUNDING
        too_high = means.max(axis=0, where=allowed, initial=-np.inf) > high + SINGLE_ROUNDING
        share = cohort.mean(too_low | too_high)
        if share > _MANY_OUT_OF_RANGE:
            cases.append(f"{name!r} for {share:.0%} of patients")
    return ", and of ".join(cases)
