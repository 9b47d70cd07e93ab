"""How alike the arms are, before and after weighting, and how far they overlap."""

from __future__ import annotations

from functools import cache

import numpy as np

from fastcomp._data.levels import every_level, recorded_means
from fastcomp._report.blocks import Table
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.tolerances import ROUNDING, TINY
from fastcomp.inference._scores import Scores

_OVERLAP_BINS = 40  # of the histogram that plot.balance draws


def _standardised(difference: Floats, std: Floats, rounding: Floats) -> list[float]:
    """Return difference / std. It is infinite where the arms differ and neither varies."""
    difference = np.where(np.abs(difference) <= rounding, 0, difference)
    std = np.where(std > rounding, std, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0, difference / std).tolist()


def balance_table(scores: Scores) -> Table:
    """Return each covariate's standardised mean difference between each two arms.

    That is (mean_a - mean_b) / sqrt((var_a + var_b) / 2) (Rosenbaum and Rubin, The American
    Statistician 39, 1985). The unweighted variances serve after weighting too, so that the two
    figures share a scale. Only recorded values count, and without any the difference is NaN.
    Each pair's patients are those who could have had both arms.
    """
    used = scores.population.used
    cohort = scores.cohort if used.all() else scores.cohort.take(used)
    inverse_propensities = scores.inverses.mean(axis=0)[used]
    names, X, _ = every_level(cohort)

    @cache
    def moments(arm: int, among_arms: tuple[int, ...]) -> Floats:
        """Return an arm's means before and after weighting, and its variances."""
        received = (cohort.arms == arm) & cohort.could_have(*among_arms)
        if not received.any():
            return np.full((3, len(names)), np.nan)
        values = X[received]
        weights = cohort.sample_weights[received]
        before = recorded_means(values, weights)
        after = recorded_means(values, weights * inverse_propensities[received])
        return np.array([before, after, recorded_means((values - before) ** 2, weights)])

    rows = []
    for pair, label in cohort.schema.pairs.items():
        own = [moments(arm, () if cohort.allowed is None else pair) for arm in pair]
        before, after, variances = np.swapaxes(own, 0, 1)
        rounding = ROUNDING * np.fmax.reduce(np.abs(before), axis=0)
        std = np.sqrt(variances.mean(axis=0))
        unweighted = _standardised(before[0] - before[1], std, rounding)
        weighted = _standardised(after[0] - after[1], std, rounding)
        labels = [label] * len(names)
        rows += list(zip(names, labels, unweighted, weighted, strict=True))
    title = "Standardised differences in covariates, before and after weighting"
    return Table(title, ("covariate", "arms", "before", "after"), rows)


def overlap_histograms(scores: Scores) -> Floats:
    """Return histograms (arms, 2, bins) of each arm's propensity, in that arm and in the rest."""
    cohort = scores.cohort
    propensities = scores.propensities.mean(axis=0)
    counted = scores.population.used & cohort.had_choice
    bins = np.minimum((propensities * _OVERLAP_BINS).astype(np.intp), _OVERLAP_BINS - 1)
    totals = np.empty((cohort.n_arms, 2, _OVERLAP_BINS))
    for arm in range(cohort.n_arms):
        received = cohort.arms == arm
        for side, members in enumerate((received, ~received)):
            weights = cohort.sample_weights * (members & counted & cohort.could_have(arm))
            totals[arm, side] = np.bincount(bins[arm], weights, _OVERLAP_BINS)
    return totals / np.maximum(totals.sum(axis=2, keepdims=True), TINY)
