"""Each effect in fifths of baseline risk, as the PATH statement asks.

That is its risk modelling (Kent and others, Annals of Internal Medicine 172, 2020). For each
outcome, a fold's patients are ranked by their predicted mean under the reference arm, from the best
to the worst. The prediction is cross-fitted, for a patient whose own outcome had helped to rank
them would bias the effects (Abadie, Chingos and West, Review of Economics and Statistics 100,
2018).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastcomp._checks.overlap import has_overlap, within_support
from fastcomp._checks.unseen import is_seen
from fastcomp._report.blocks import Table, arm_text
from fastcomp._runtime.arrays import Floats
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._evaluate.calibration import fifths_by
from fastcomp.inference._evaluate.effects import RATIO_HEADERS, Event, events_of, risk_ratio
from fastcomp.inference._scores import Scores

FIGURES = "predicted baseline", "baseline", "predicted", "effect", "se", "low", "high"


def _figures(fifth: Scores, k: int, event: Event | None, n_seen: Any) -> Iterator[tuple[Any, ...]]:
    """Yield a fifth's figures for each arm against the reference, from one outcome's scores.

    `n_seen` is how many of its patients in each arm have that outcome. With few there are none.
    """
    std = fifth.quantities.stds[k]
    for arm in range(1, fifth.cohort.n_arms):
        own = fifth.for_pair(arm, 0) if min(n_seen[0], n_seen[arm]) >= SMALLEST_CELL else None
        means = Estimate.stack([own.mean(x)[0] for x in (arm, 0)]) if own else None
        figures: Any = [np.nan] * len(FIGURES)
        if own and means and np.isfinite(means.error).all():
            limits = own.quantities.limits[:, k]
            means = means + (means.value.clip(*limits) - means.value)
            expected = np.sum(own.predicted[:, 0, [arm, 0]] * own.member_shares[:, None], axis=2)
            treated, untreated = expected.mean(axis=0).tolist()
            effect, error, *ends = (means[0] - means[1]).without_noise(std).row()
            ends = np.clip(ends, -np.ptp(limits), np.ptp(limits)).tolist()
            figures = untreated, float(means.value[1]), treated - untreated, effect, error, *ends
        yield arm, *figures, *risk_ratio(fifth, (arm, 0), means, event)


def risk_table(scores: Scores, extrapolated: Floats) -> Table:
    """An outcome with one prediction for all has no rows."""
    population, schema = scores.population, scores.cohort.schema
    supported = within_support(scores.cohort, scores.propensities.mean(axis=0))
    events, rows = events_of(scores), []
    for k, name in enumerate(schema.outcomes):
        own, rounding = scores.of_quantity(k), ACCUMULATED_ROUNDING * scores.quantities.stds[k]
        risks = -schema.signs[k] * own.predicted[:, 0, 0]
        if np.ptp(risks[0, scores.folds[0] == 0]) <= rounding:
            continue
        fifths = fifths_by(own, risks, rounding)
        counts = (fifths @ population.members).mean(axis=1)
        if not (fifths @ population.members).all():
            continue
        seen = population.used & scores.cohort.has_outcome(k)
        for number, (part, count) in enumerate(zip(fifths, counts, strict=True), 1):
            inside = part[0] > 0
            overlaps = has_overlap(population, supported, inside)
            overlaps = overlaps and is_seen(population, extrapolated, inside)
            n_seen = np.bincount(scores.cohort.arms, part.mean(axis=0) * seen, len(schema.arms))
            for arm, *figures in _figures(own.within(part), k, events.get(k), n_seen):
                rows.append((name, schema.pairs[arm, 0], number, round(count), *figures, overlaps))
    rows.sort(key=lambda row: (schema.outcomes.index(row[0]), row[1]))
    title = (
        f"Effects by fifths of baseline risk. The first fifth has the best predicted outcome under "
        f"{arm_text(schema.arms[0])}, and the last the worst. The baseline is its mean under that "
        "arm, and the intervals are 95%."
    )
    headers = "outcome", "arms", "fifth", "patients", *FIGURES, *RATIO_HEADERS, "overlap"
    return Table(title, headers, rows)
