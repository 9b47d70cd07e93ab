"""A number that must not be reported is not returned.

Each caution declares in `table` what it voids. The work goes on with the numbers, for NaN must stay
out of its arrays, and `masked` replaces them where they would reach the user.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fastcomp._checks.table import Trait, has_trait
from fastcomp._policy.policy import Predictions
from fastcomp._policy.settings import Settings
from fastcomp._runtime.cautions import STATE_THEM, Finding, warn


def reason_to_withhold(
    findings: Iterable[Finding], settings: Settings, voids: Trait = Trait.VOIDS_WEIGHTS
) -> Finding | None:
    """Return the first finding that voids these figures, unless the user asked for them anyway."""
    voiding = (finding for finding in findings if has_trait(finding.code, voids))
    return next(voiding, None) if settings.withholds else None


def masked(values: Any, reason: Finding | None, where: Any = True) -> Any:
    """Return a number or an array, with NaN at `where` if there is a reason to withhold it."""
    if reason is None or values is None:
        return values
    hidden = np.where(where, np.nan, values)
    return hidden if hidden.ndim else float(hidden)


def unless_withheld(values: Any, reason: Finding | None) -> Any:
    """Return a method's figures, or else NaN with a warning, since no findings come with them."""
    if reason:
        warn(Finding(reason.code, f"The weights are withheld, so this is NaN. {reason.message}"))
    return masked(values, reason)


def without_weights(predictions: Predictions, reason: Finding | None) -> Predictions:
    """Return predictions that owe nothing to withheld weights, or refuse if an arm needs them."""
    if reason is None:
        return predictions
    if n_conflicted := np.count_nonzero(predictions.conflicted):
        raise ValueError(
            f"The rule's weights are withheld ({reason.code}), and the best arm of "
            f"{n_conflicted:,} of these {len(predictions.weights):,} patients depends on them. "
            f"Refit: {STATE_THEM}, or set a Limit. To help you choose, evaluate gives the effects "
            f"and the trade-off, and predict_outcomes each patient's own. {reason.message}"
        )
    equal = np.full_like(predictions.weights, 1 / predictions.weights.shape[1])
    return replace(predictions, weights=equal)
