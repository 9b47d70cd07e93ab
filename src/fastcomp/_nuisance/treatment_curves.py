"""Curves in who received each arm, for the propensities of a rule whose outcomes may curve.

A bend that is too slight to be found in a noisy outcome can still confound it, if clinicians follow
that bend. It then shows in the arms. Searching both is the idea of double selection (Belloni,
Chernozhukov and Hansen, Review of Economic Studies 81, 2014).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._nuisance.outcomes.pooled.specification import Pooled


def treatment_curves(data: OutcomeData) -> Curves:
    """Return the curves in each arm against the rest, or none unless some outcome is flexible."""
    if not any(map(FlexibleOutcomes.accepts, data.specifications)):
        return Curves()
    if data.cohort.allowed is not None:
        data = data.take(data.cohort.had_choice)
    cohort = data.cohort
    arms = [1] if cohort.n_arms == 2 else list(range(cohort.n_arms))  # one of two tells the other
    ones = np.ones(len(arms))
    # Having received an arm is taken as the outcome of a cohort that has only one.
    schema = replace(cohort.schema, arms=("all",), outcomes=tuple(map(str, arms)), signs=ones)
    schema = replace(schema, contraindications=None)
    received = (cohort.arms[:, None] == arms).astype(np.float64)
    as_outcomes = replace(
        data,
        cohort=replace(cohort, schema=schema, arms=0 * cohort.arms, outcomes=received),
        scales=ones,
        specifications=[Pooled("logit", curves=True)] * len(arms),
    )
    return FlexibleOutcomes.fit(as_outcomes, np.random.default_rng(0)).curves()
