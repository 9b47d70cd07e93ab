"""Each arm's average effect on each outcome against every earlier arm, and its risk ratio."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.outcome_values import fixed_values, two_values
from fastcomp._report.blocks import Table
from fastcomp._runtime.tolerances import LARGEST_EXPONENT
from fastcomp.inference._estimate import Estimate
from fastcomp.inference._scores import Scores

_NO_RATIO = np.nan, 0.0, np.inf


def event_values(cohort: Cohort) -> dict[int, tuple[float, float]]:
    """Return the values without and with the event, for each outcome that is one."""
    events = {}
    for k, outcome in enumerate(cohort.outcomes.T):
        if (values := two_values(outcome)) and fixed_values(outcome, cohort.arms) is None:
            events[k] = values
    return events


def _risk_ratio(scores: Scores, pair: tuple[int, int], means: Estimate, k: int) -> Sequence[float]:
    """Return the first arm's risk over the second's, with the delta method's interval on the log.

    There is none unless some patient whose outcome counts had the event, in each arm.
    """
    cohort = scores.cohort
    usual, event = two_values(cohort.outcomes[:, k]) or (0, 0)
    counted = scores.population.used & cohort.could_have(*pair) & (cohort.outcomes[:, k] == event)
    risks = (means[:, k] - usual) / (event - usual)
    is_positive = np.isin(pair, cohort.arms[counted]).all() and (risks.value > 0).all()
    if not (is_positive and np.isfinite(risks.variance).all()):
        return _NO_RATIO
    log_ratio = (risks[0] / risks[1]).log()
    return np.exp(np.minimum([log_ratio.value, *log_ratio.interval()], LARGEST_EXPONENT)).tolist()


def effects_table(scores: Scores) -> Table:
    """With contraindications, an effect is for those who could have had both arms."""
    schema = scores.cohort.schema
    events = event_values(scores.cohort)
    rows = []
    for pair, label in schema.pairs.items():
        own = scores.for_pair(*pair)
        means = own and own.within_limits(Estimate.stack([own.mean(arm) for arm in pair]))
        effects = means[0] - means[1] if means else scores.effect(*pair)
        effects = effects.without_noise(scores.quantities.stds)
        for k, name in enumerate(schema.outcomes):
            ratio: Sequence[float] = [np.nan] * 3 if events else ()
            if k in events:
                ratio = _risk_ratio(scores, pair, means, k) if means else _NO_RATIO
            rows.append([name, label, *effects[k].row(), *ratio])
    headers = ["outcome", "arms", "effect", "se", "low", "high"]
    headers += ["risk ratio", "ratio low", "ratio high"] if events else []
    title = "Average effects in the outcomes' own units and direction, with 95% intervals"
    return Table(title, headers, rows)
