"""Each arm's average effect on each outcome against every earlier arm, and its risk ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcomp._data.outcome_values import fixed_values, two_values
from fastcomp._report.blocks import Table
from fastcomp._runtime.arrays import Bools
from fastcomp._runtime.tolerances import ACCUMULATED_ROUNDING, LARGEST_EXPONENT
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import Scores

RATIO_HEADERS = "risk ratio", "ratio low", "ratio high", "ratio of"
_NO_RATIO = np.nan, 0.0, np.inf


class Event(NamedTuple):
    """The rarer of an outcome's two values."""

    value: float
    otherwise: float
    seen: Bools  # in each patient


def events_of(scores: Scores) -> dict[int, Event]:
    """Return the event of each outcome that has one. It is the rarer in the whole cohort."""
    cohort, events = scores.cohort, {}
    for k, outcome in enumerate(cohort.outcomes.T):
        if (values := two_values(outcome)) and fixed_values(outcome, cohort.arms) is None:
            usual, event = values
            risk = (cohort.mean(scores.observed[:, k].mean(axis=0)) - usual) / (event - usual)
            if risk > 0.5 + ACCUMULATED_ROUNDING:
                usual, event = event, usual
            events[k] = Event(event, usual, (outcome == event) & cohort.has_outcome(k))
    return events


def risk_ratio(
    scores: Scores, pair: tuple[int, int], means: Estimate | None, event: Event | None
) -> Sequence[float]:
    """Return the first arm's risk over the second's, with the delta method's interval on the log.

    There is none unless some patient whose outcome counts had the event, in each arm.
    """
    if event is None:
        return [np.nan] * len(RATIO_HEADERS)
    ratio: Sequence[float] = _NO_RATIO
    if means is not None:
        counted = scores.inverses.any(axis=0) & scores.cohort.could_have(*pair) & event.seen
        risks = (means - event.otherwise) / (event.value - event.otherwise)
        is_positive = np.isin(pair, scores.cohort.arms[counted]).all() and (risks.value > 0).all()
        if is_positive and np.isfinite(risks.variance).all():
            logs = (risks[0] / risks[1]).log()
            ratio = np.exp(np.minimum([logs.value, *logs.interval()], LARGEST_EXPONENT)).tolist()
    return [*ratio, event.value]


def effects_table(scores: Scores) -> Table:
    """With contraindications, an effect is for those who could have had both arms."""
    schema = scores.cohort.schema
    events = events_of(scores)
    rows = []
    for pair, label in schema.pairs.items():
        own = scores.for_pair(*pair)
        means = own.within_limits(Estimate.stack([own.mean(x) for x in pair])) if own else None
        effects = means[0] - means[1] if means else scores.effect(*pair)
        effects = effects.without_noise(scores.quantities.stds)
        for k, name in enumerate(schema.outcomes):
            ratio = risk_ratio(scores, pair, means and means[:, k], events.get(k)) if events else ()
            rows.append([name, label, *effects[k].row(), *ratio])
    headers = ["outcome", "arms", "effect", "se", "low", "high", *(RATIO_HEADERS if events else ())]
    title = "Average effects in the outcomes' own units and direction, with 95% intervals"
    return Table(title, headers, rows)
