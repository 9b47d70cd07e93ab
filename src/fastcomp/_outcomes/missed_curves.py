"""Look for the curves that straight outcome models have missed.

The outcomes under least squares or the pooled model are fitted with curves and without, both times
by the pooled model, so that any difference is the curves' doing.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._outcomes.interface import OutcomeData
from fastcomp._outcomes.linear import LinearOutcomes
from fastcomp._outcomes.models import OutcomeModels
from fastcomp._outcomes.pooled.flexible import FlexibleOutcomes
from fastcomp._outcomes.pooled.model import PooledOutcomes
from fastcomp._outcomes.pooled.specification import as_pooled
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing, readable
from fastcomp._runtime.tolerances import TINY

# In standard errors. It decides only whether a caution is shown: with this much bias, a 95%
# interval covers 83% of the time.
_HARMFUL_BIAS = 1.0


def _is_straight(specification: Any) -> bool:
    """Return whether it asks for a built-in model that is linear in the covariates."""
    return PooledOutcomes.accepts(specification) or LinearOutcomes.accepts(specification)


def as_pooled_models(data: OutcomeData, curves: bool) -> list[Any]:
    """Return the specifications, with each straight one made the pooled or the flexible model.

    They keep any links and known effects of the user's.
    """
    return [
        replace(as_pooled(each), curves=curves) if _is_straight(each) else each
        for each in data.specifications
    ]


def may_miss_curves(data: OutcomeData) -> bool:
    """Return whether some outcome's model takes its shape on trust, with no search for curves."""
    return not all(map(FlexibleOutcomes.accepts, data.specifications))


def as_flexible_models(data: OutcomeData) -> list[Any]:
    """Return the flexible model for every outcome, with any links and known effects kept."""
    return [replace(as_pooled(each), curves=True) for each in data.specifications]


def found_only_lines(outcomes: OutcomeModels) -> bool:
    """Return whether every outcome was searched for curves, and its effects came out straight."""
    return all(isinstance(part, FlexibleOutcomes) and part.is_straight for part in outcomes.parts)


def _effect_errors(cohort: Cohort, residuals: Floats, arm: int, other: int) -> Floats:
    """Return the standard errors (K,) of the effects between two arms, were those random."""
    shares = cohort.arm_shares
    contrast = (cohort.arms == other) / shares[other] - (cohort.arms == arm) / shares[arm]
    return np.sqrt(cohort.mean_variance(contrast[:, None] * residuals))


@dataclass(frozen=True)
class MissedCurves:
    """The straight outcomes of some patients, and a flexible model that finds curves in them."""

    data: OutcomeData
    flexible: FlexibleOutcomes

    @property
    def where(self) -> str:
        """The outcomes that curve, and the columns along which they do."""
        schema = self.data.cohort.schema
        terms = self.flexible.terms
        outcomes = dict.fromkeys(schema.outcomes[term.outcome] for term in terms)
        sources = dict.fromkeys(j for term in terms for j in term.sources(schema.encoder))
        names = [schema.encoder.names[source] for source in sources]
        return f"{listing(list(outcomes))} (along {listing(names)})"

    def moved_effect(self) -> str:
        """Return words for the average effect that the curves move most, if that matters."""
        data = replace(self.data, specifications=as_pooled_models(self.data, curves=False))
        cohort = data.cohort
        straight = PooledOutcomes.fit(data, np.random.default_rng(0)).means(data.designs)
        residuals = data.observed - straight[np.arange(len(straight)), cohort.arms]
        curved = self.flexible.means(data.designs)
        largest = _HARMFUL_BIAS
        words = ""
        who = "the patients" if cohort.allowed is None else "who could have had both"
        for arm, other in itertools.combinations(range(cohort.n_arms), 2):
            shares = cohort.shares * cohort.could_have(arm, other)
            if not shares.any():
                continue
            before, after = (np.tensordot(shares / shares.sum(), x, 1) for x in (straight, curved))
            errors = _effect_errors(cohort, residuals, arm, other)
            effects = np.array([before[other] - before[arm], after[other] - after[arm]])
            shifts = np.abs(effects[1] - effects[0]) / (errors + TINY)
            k = shifts.argmax()
            if shifts[k] > largest:
                largest = shifts[k]
                old, new = map(readable, effects[:, k] / data.factors[k])
                words = (
                    f"moves the average effect of {cohort.schema.arms[other]!r} against "
                    f"{cohort.schema.arms[arm]!r} on {cohort.schema.outcomes[k]!r} from {old} to "
                    f"{new}, over all {who}"
                )
        return words


def missed_curves(data: OutcomeData) -> MissedCurves | None:
    """Search the outcomes whose models are straight. Too large a search raises a ValueError."""
    columns = [k for k, each in enumerate(data.specifications) if _is_straight(each)]
    if not columns:
        return None
    own = data.select(columns)
    FlexibleOutcomes.check_size(own.cohort)
    with_curves = replace(own, specifications=as_pooled_models(own, curves=True))
    flexible = FlexibleOutcomes.fit(with_curves, np.random.default_rng(0))
    if all(term.is_straight for term in flexible.terms):
        return None
    return MissedCurves(own, flexible)
