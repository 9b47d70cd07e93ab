"""Curves in who received each arm, for the propensities of a rule whose outcomes may curve.

A bend that is too slight to be found in a noisy outcome can still confound it, if clinicians follow
that bend. It then shows in the arms. Searching both is the idea of double selection (Belloni,
Chernozhukov and Hansen, Review of Economic Studies 81, 2014).
"""

from __future__ import annotations

from dataclasses import replace

from fastcomp._nuisance.outcomes.curves.terms import Curves
from fastcomp._nuisance.outcomes.incomplete import fit_pooled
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
    received = data.with_responses(
        cohort.arms[:, None] == arms, [Pooled("logit", curves=True)] * len(arms)
    )
    # Having received an arm is taken as the outcome of a cohort that has only one.
    schema = replace(received.cohort.schema, arms=("all",), contraindications=None)
    one_arm = replace(received.cohort, schema=schema, arms=0 * cohort.arms)
    return fit_pooled(replace(received, cohort=one_arm)).curves()
