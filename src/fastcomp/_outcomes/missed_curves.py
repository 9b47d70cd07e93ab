"""Whether straight lines have missed curves that matter.

The outcomes under least squares or the pooled model are fitted with curves and without, both times
by the pooled model, so that any difference is the curves' doing. They matter if they move an
average effect by more than its standard error, or change many recommendations.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._engine.best_arm import best_arms
from fastcomp._outcomes.interface import OutcomeData, contrasts_of
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._outcomes.pooled.model import PooledOutcomes
from fastcomp._outcomes.pooled.specification import as_pooled
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import Finding, listing, readable
from fastcomp._runtime.evidence import ANOTHER_ANSWER
from fastcomp._runtime.tolerances import TINY

# In standard errors. It decides only whether a caution is shown: with this much bias, a 95%
# interval covers 83% of the time.
_HARMFUL_BIAS = 1.0


def _is_straight(specification: Any) -> bool:
    """Return whether it asks for a built-in model that is linear in the covariates."""
    if PooledOutcomes.accepts(specification):
        return not as_pooled(specification).curves
    return LinearOutcomes.accepts(specification)


def _pooled(data: OutcomeData, curves: bool) -> PooledOutcomes:
    """Return the pooled model of these outcomes, with any links and known effects of the user's."""
    specifications = [replace(as_pooled(each), curves=curves) for each in data.specifications]
    unused = np.random.default_rng(0)
    return PooledOutcomes.fit(replace(data, specifications=specifications), unused)


def _effect_errors(cohort: Cohort, residuals: Floats, arm: int, other: int) -> Floats:
    """Return the standard errors (K,) of the effects between two arms, were those random."""
    shares = cohort.arm_shares
    contrast = (cohort.arms == other) / shares[other] - (cohort.arms == arm) / shares[arm]
    return np.sqrt(cohort.mean_variance(contrast[:, None] * residuals))


def _moved_effect(data: OutcomeData, straight: Floats, curved: Floats) -> str:
    """Return words for the average effect that curves move most, if that matters.

    The two models' means are (n, arms, K).
    """
    cohort = data.cohort
    residuals = data.observed - straight[np.arange(len(straight)), cohort.arms]
    before = np.tensordot(cohort.shares, straight, 1)
    after = np.tensordot(cohort.shares, curved, 1)
    largest = _HARMFUL_BIAS
    words = ""
    for arm, other in itertools.combinations(range(cohort.n_arms), 2):
        errors = _effect_errors(cohort, residuals, arm, other)
        effects = np.array([before[other] - before[arm], after[other] - after[arm]])
        shifts = np.abs(effects[1] - effects[0]) / (errors + TINY)
        k = shifts.argmax()
        if shifts[k] > largest:
            largest = shifts[k]
            old, new = map(readable, effects[:, k] / data.factors[k])
            words = (
                f"moves the average effect of {cohort.schema.arms[other]!r} against "
                f"{cohort.schema.arms[arm]!r} on {cohort.schema.outcomes[k]!r} from {old} to {new}"
            )
    return words


def _changed_advice(
    cohort: Cohort, weights: Floats, means: Floats, columns: list[int], both: list[Floats]
) -> str:
    """Return words for how many recommendations differ between two models, if many do.

    Each model's means replace these columns of the rule's own.
    """
    recommendations = []
    for own in both:
        replaced = means.copy()
        replaced[..., columns] = own
        recommendations.append(best_arms(weights, contrasts_of(replaced)))
    changed = cohort.mean(recommendations[0] != recommendations[1])
    return f"changes {changed:.0%} of recommendations" if changed > ANOTHER_ANSWER else ""


def missed_curves(data: OutcomeData, weights: Floats, means: Floats) -> list[Finding]:
    """Return a caution if curves matter to a rule with these weights (n, K) and means."""
    columns = [k for k, each in enumerate(data.specifications) if _is_straight(each)]
    if not columns:
        return []
    own = data.select(columns)
    try:
        flexible = _pooled(own, curves=True)
    except ValueError as error:
        message = f"The outcome models are straight lines, and were not checked for curves. {error}"
        return [Finding("curves_unchecked", message)]
    terms = [term for term in flexible.terms if not term.is_straight]
    if not terms:
        return []

    curved = flexible.means(own.designs)
    straight = _pooled(own, curves=False).means(own.designs)
    consequences = [
        _moved_effect(own, straight, curved),
        _changed_advice(data.cohort, weights, means, columns, [straight, curved]),
    ]
    if not any(consequences):
        return []
    schema = own.cohort.schema
    outcomes = dict.fromkeys(schema.outcomes[term.outcome] for term in terms)
    sources = dict.fromkeys(j for term in terms for j in term.sources(schema.encoder))
    names = [schema.encoder.names[source] for source in sources]
    message = (
        f"Straight lines miss curves in {listing(list(outcomes))} (along {listing(names)}). In "
        f"the pooled model, allowing for those {', and '.join(filter(None, consequences))}. So the "
        "effects, any learned weights and the rule may be biased, by more than their intervals "
        'show. Refit with outcome_model="flexible", which is Pooled(curves=True).'
    )
    return [Finding("missed_curves", message)]
