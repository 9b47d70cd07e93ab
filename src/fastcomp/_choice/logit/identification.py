"""Whether the effects vary in enough ways for choices to tell the weights.

The habit absorbs whatever part of the contrasts is linear in its own columns. So alpha is
identified only if the K outcomes' contrasts, less their projection on those columns, are linearly
independent. This is the rank condition on a conditional logit's attributes. It is checked on the
fitted contrasts, to within rounding; `anderson_rubin` judges whether they stand above their noise.
"""

from __future__ import annotations

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._nuisance.outcomes.basis import outside_span
from fastcomp._policy.effects import Effects
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.cautions import STATE_THEM
from fastcomp._runtime.tolerances import TINY_SCALE

# A direction that holds no more than this share of an effect's sum of squares adds nothing to the
# rank. That is a thousandth of the effect's size: a round figure, well above rounding error.
_NEGLIGIBLE_SHARE = 1e-6


def effect_rank(cohort: Cohort, contrasts: Floats, habit: Floats) -> int:
    """Return the rank of the K outcomes' contrasts, once the habit has absorbed what it can."""
    n_outcomes = contrasts.shape[2]
    residuals = outside_span(cohort, habit, contrasts).reshape(-1, n_outcomes)
    norms = np.sqrt(np.einsum("iak,iak->k", contrasts, contrasts)) + TINY_SCALE
    eigenvalues = np.linalg.eigvalsh(residuals.T @ residuals / np.outer(norms, norms))
    return int(np.sum(eigenvalues > _NEGLIGIBLE_SHARE))


def require_identified(cohort: Cohort, effects: Effects, habit: Floats) -> None:
    """Refuse a model with too few covariates outside the habit for any outcomes to identify it."""
    n_outcomes = len(effects.scales)
    n_free_terms = effects.designs.full_basis.size - habit.shape[1]
    rank = (cohort.n_arms - 1) * n_free_terms  # the most that linear contrasts can have
    if rank < n_outcomes and not effects.outcomes.lines():
        rank = effect_rank(cohort, effects.contrasts, habit)
    if rank >= n_outcomes:
        return
    if habit.size:
        cause = "The habit leaves the weights unidentified"
        remedy = "Take columns out of habit, use habit=None, add covariates"
    else:
        cause = "The weights are unidentified"
        remedy = "Add covariates"
    raise ValueError(
        f"{cause}: they are learned from how the effects vary outside the habit, which is in "
        f"{rank} ways here, and {n_outcomes} outcomes need {n_outcomes}. {remedy} that change the "
        f"effects, or {STATE_THEM}."
    )
