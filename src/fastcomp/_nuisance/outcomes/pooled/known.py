"""Effects that are known from elsewhere, as offsets and a coding of the arms.

Each effect is normal on the link's scale. Its standard error is the width of its 95% interval over
2 * 1.96. The cohort does not update it: it enters the regression as an offset.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastcomp._nuisance.outcomes.interface import OutcomeData
from fastcomp._nuisance.outcomes.pooled.specification import NORMAL_95, Pooled, as_pooled
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import listing

_ARMS_LISTED = 20  # in a message


class KnownEffects(NamedTuple):
    """Known effects on the link's scale. Arms that they join share all their other coefficients."""

    contrasts: Floats  # (m, arms): 1 for each effect's first arm, and -1 for its second
    effects: Floats  # (m,)
    standard_errors: Floats  # (m,)

    @property
    def placement(self) -> Floats:
        """The matrix (arms, m) that gives the smallest offsets of the arms with these effects."""
        return np.asarray(np.linalg.pinv(self.contrasts), np.float64)

    @property
    def coding(self) -> Floats:
        """Orthonormal contrasts (arms, c) between the arms, for what the data must still say."""
        n_arms = self.contrasts.shape[1]
        taken = np.vstack([np.ones(n_arms), self.contrasts])
        _, _, directions = np.linalg.svd(taken)
        null_space = directions[len(taken) :]
        return null_space.T.copy()

    @property
    def arm_sets(self) -> Floats:
        """Ones (sets, arms) for all the arms, and then for each set whose effect is left open."""
        n_arms = self.contrasts.shape[1]
        # This projects onto the vectors that are level across each set of joined arms.
        averaging = np.eye(n_arms) - self.placement @ self.contrasts
        joined = np.unique(averaging > 0.5 / n_arms, axis=0)
        everyone = np.ones((1, n_arms))
        return np.vstack([everyone, joined]) if len(joined) > 1 else everyone


def _find_arm(label: Any, arms: Sequence[Any], outcome: str) -> int:
    """Return the position of the arm with this label, or with its text, whatever the spacing."""
    decoded = label.decode() if isinstance(label, bytes) else label
    text = " ".join(str(decoded).split())
    for position, arm in enumerate(arms):
        if arm == label or str(arm) == text:
            return position
    raise ValueError(
        f"known, for the outcome {outcome!r}, names the unknown arm {label!r}. Use two of "
        f"{listing(arms, _ARMS_LISTED)}."
    )


def known_effects(data: OutcomeData, k: int, unit: float) -> KnownEffects:
    """Return the effects on outcome k that the user gave. A difference is divided by `unit`."""
    specification = as_pooled(data.specifications[k])
    arms = data.cohort.schema.arms
    outcome = data.cohort.schema.outcomes[k]
    known = specification.known or {}
    contrasts = np.zeros((len(known), len(arms)))
    on_link_scale = np.zeros((len(known), 3))
    for j, (pair, stated) in enumerate(known.items()):
        first, second = pair
        contrasts[j, _find_arm(first, arms, outcome)] += 1
        contrasts[j, _find_arm(second, arms, outcome)] -= 1
        if np.linalg.matrix_rank(contrasts) <= j:
            raise ValueError(
                f"known, for the outcome {outcome!r}, gives an effect for {pair!r}, which its "
                "other pairs already fix. Leave that pair out."
            )
        if specification.link == "identity":
            on_link_scale[j] = np.divide(stated, unit)
        else:
            on_link_scale[j] = np.log(stated)
    effects, lows, highs = on_link_scale.T
    return KnownEffects(contrasts, effects, np.abs(highs - lows) / (2 * NORMAL_95))


def without_known(data: OutcomeData) -> OutcomeData:
    """Return the same patients and links, with every effect left to the data."""
    specifications = [Pooled(as_pooled(each).link) for each in data.specifications]
    return replace(data, specifications=specifications)
