"""Keep the outcome models of a bootstrap's first draws, for `chance_best` and the value's bias."""

from __future__ import annotations

import math

from fastcomp._choice.interface import Analysis
from fastcomp._engine.threshold_records import RefitRecord
from fastcomp._nuisance.outcomes.mean_draws import MeanDraws, Projection
from fastcomp._nuisance.outcomes.posterior import NormalDraws
from fastcomp._runtime.limits import check_fits

# A share of so many draws has a Monte Carlo standard error of at most 0.016, and at most 0.05.
_MOST_KEPT = 1000
_FEWEST_KEPT = 100
_MOST_NUMBERS = 10_000_000  # 80 MB; between those counts, no more coefficients than this are kept


def count_kept(analysis: Analysis, n_draws: int) -> int:
    """Return how many draws' outcome models to keep."""
    if analysis.settings.limit:  # each draw's weights come from its outcome models
        check_fits(n_draws * math.prod(analysis.model_size), "n_draws", "Use fewer draws.")
        return n_draws
    affordable = _MOST_NUMBERS // math.prod(analysis.model_size)
    return min(n_draws, _MOST_KEPT, max(_FEWEST_KEPT, affordable))


def mean_draws(
    analysis: Analysis, refits: RefitRecord, normal: NormalDraws | None = None
) -> MeanDraws:
    """Return the refits' outcome models. `normal` is what they were drawn from, if anything."""
    predictions = analysis.predictions
    links = predictions.policy.outcomes.links()
    if normal:
        links, centre = normal.means, normal.centre
    else:
        shares = analysis.cohort.shares
        projection = Projection(analysis.outcome_design, shares, links, predictions.means)
        centre = projection.centre
    leftover = refits.leftover.mean(axis=0)
    return MeanDraws(analysis.outcome_basis, links, centre, refits.lines, leftover)
