"""Whether the patients who are predicted to gain more from an arm really do.

These are the sorted group average treatment effects of Chernozhukov, Demirer, Duflo and
Fernandez-Val (NBER working paper 24678, 2018). Each fold's patients are ranked by the predicted
gain in the composite from one arm over another, and each fifth's effect is doubly robust.
Ranks are within a fold, because a fold that did well lowers the predictions for the others. The
test is one-sided, of whether the last fifth gains more than the first.

Every patient helps to rank the others, so the folds' errors go together, and most of all when the
ranking is noise. The variances therefore have the correction of Nadeau and Bengio (Machine Learning
52, 2003). For R repeats of F folds it is the factor 1 / R + F / (F - 1). A rule that was
fitted to other patients needs neither the folds nor the correction.
"""

from __future__ import annotations

import numpy as np

from fastcomp._report.blocks import Table
from fastcomp._report.evaluation.values import Ranking
from fastcomp._runtime.arrays import Floats, Ints
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, TINY
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import COMPOSITE, Scores

_N_PARTS = 5


def _fifths(benefits: Floats, folds: Ints, weights: Floats, rounding: float) -> Floats:
    """Return how much of each patient is in each fifth (5, n) of their fold's weights.

    Patients who tie share their places equally, so that their order does not matter.
    """
    order = np.lexsort((benefits, folds))
    starts_tie = (np.diff(benefits[order]) > rounding) | (np.diff(folds[order]) > 0)
    ties = np.empty_like(order)
    ties[order] = np.append(0, np.cumsum(starts_tie))
    tie_weights = np.bincount(ties, weights)
    fold_weights = np.bincount(folds, weights)
    earlier_folds = np.cumsum(fold_weights) - fold_weights
    weight_before = (np.cumsum(tie_weights) - tie_weights)[ties] - earlier_folds[folds]
    cuts = np.arange(1, _N_PARTS)[:, None] / _N_PARTS * fold_weights[folds]
    below_cuts = np.clip((cuts - weight_before) / (tie_weights[ties] + TINY), 0, 1)
    below_cuts = below_cuts.round(9)  # or rounding would make a patient a follower in two fifths
    return np.diff(below_cuts, axis=0, prepend=0, append=1)


def fifths_by(scores: Scores, predictions: Floats, rounding: float) -> Floats:
    """Return how much of each patient is in each fifth (5, R, n), by predictions (R, n)."""
    # Those who stand in for the members need a rank too, so they have a weight of their own.
    weights = scores.member_shares[0]
    if scores.population.received is not None:
        weights = weights + ACCUMULATED_ROUNDING * scores.cohort.shares
    by_repeat = zip(predictions, scores.folds, strict=False)
    return np.swapaxes([_fifths(*own, weights, rounding) for own in by_repeat], 0, 1)


def _by_fifth(scores: Scores, arm: int, earlier: int) -> tuple[Estimate, Floats]:
    """Return the gain in each fifth, then the last less the first, as estimated and predicted."""
    rounding = ACCUMULATED_ROUNDING * scores.quantities.stds[COMPOSITE]
    eligible = scores.of_quantity(COMPOSITE).for_pair(arm, earlier)
    if eligible is None:
        unknown = scores.effect(arm, earlier)[COMPOSITE].alone()
        return Estimate.stack([unknown] * (_N_PARTS + 1)), np.full(_N_PARTS + 1, np.nan)
    benefits = eligible.predicted[:, 0, arm] - eligible.predicted[:, 0, earlier]
    fifths = [eligible.within(rows) for rows in fifths_by(eligible, benefits, rounding)]
    effects = [fifth.difference(arm, earlier)[0] for fifth in fifths]
    effects.append(effects[-1] - effects[0])
    expected = [np.sum(fifth.member_shares * benefits, axis=1).mean() for fifth in fifths]
    spread = expected[-1] - expected[0]
    predicted = np.array([*expected, spread if spread > rounding else 0.0])
    return Estimate.stack([effect.alone() for effect in effects]), predicted


def _ranking(arms: str, gap: Estimate, predicted: float) -> Ranking:
    from scipy.special import ndtr, stdtr

    observed, error, _, _ = gap.row()
    pvalue = np.nan
    if predicted > 0 and 0 < error < np.inf:
        z = -observed / error
        pvalue = stdtr(gap.dof, z) if np.isfinite(gap.dof) else ndtr(z)
    return Ranking(arms, float(predicted), observed, error, float(pvalue))


def calibration_table(scores: Scores) -> tuple[Table, list[Ranking]]:
    """Return each fifth's predicted gain beside the estimate of its real gain, and the tests."""
    cv = scores.folds.max() + 1
    factor = 1 / len(scores.folds) + cv / (cv - 1) if cv > 1 else 1
    rows, tests = [], []
    for pair, label in scores.cohort.schema.pairs.items():
        gains, predicted = _by_fifth(scores, *pair)
        gains = (gains - gains.value) * np.sqrt(factor) + gains.value
        tests.append(_ranking(label, gains[-1], predicted[-1]))
        for j in range(_N_PARTS):
            rows.append((label, j + 1, float(predicted[j]), *gains[j].row(), tests[-1].pvalue))
    title = (
        "Gains in the composite, by fifths of the predicted gain. Each effect is the doubly "
        "robust estimate for the first-named arm, with its 95% interval. A small p-value is "
        "evidence that the last fifth gains more than the first."
    )
    headers = "arms", "fifth", "predicted", "effect", "se", "low", "high", "p-value"
    return Table(title, headers, rows), tests
