"""Read the outcomes, of which some may be censored or missing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastcomp._data.cohort import Cohort, Schema
from fastcomp._data.columns import Column
from fastcomp._data.encoding import outcome_numbers
from fastcomp._data.follow_up import Endpoint, require_support
from fastcomp._data.outcome_values import fixed_values
from fastcomp._data.survival import SurvivalColumn
from fastcomp._data.tables import Columns
from fastcomp._runtime.arrays import Bools, Floats
from fastcomp._runtime.limits import SMALLEST_CELL

# An outcome can explain another's gaps only if it is known for this share of the patients with one.
# It is a round convention.
_MOST = 0.75


def endpoints_of(results: Columns) -> tuple[Endpoint | None, ...]:
    """Return what each outcome measures if it is a time to an event, or nothing if none is."""
    endpoints = [x.endpoint if isinstance(x, SurvivalColumn) else None for x in results.columns]
    return tuple(endpoints) if any(endpoints) else ()


def require_fitted_endpoints(results: Columns, schema: Schema) -> None:
    """Refuse an outcome with another horizon, cause or scale than the rule's."""
    given = replace(schema, endpoints=endpoints_of(results))
    for k, name in enumerate(schema.outcomes):
        pair = given.endpoint(k), schema.endpoint(k)
        if pair[0] != pair[1]:
            now, then = (f"a Survival ({x.text})" if x else "an ordinary column" for x in pair)
            raise ValueError(
                f"The outcome {name!r} is {now}, but the rule was fitted on {then}. Pass it as "
                "you did to fit, or refit."
            )


def filled_numbers(column: Column) -> Floats:
    """Return an outcome's numbers. A gap holds the median, which no estimate may use."""
    missing = column.missing
    if missing.all():
        raise ValueError(f"The outcome {column.name!r} is missing in every row that is kept.")
    recorded = outcome_numbers(column.observed)
    if not missing.any():
        return recorded
    values = np.full(len(missing), np.quantile(recorded, 0.5, method="lower"))
    if isinstance(column, SurvivalColumn):
        values[:] = column.endpoint.without_event
    values[~missing] = recorded
    return values


def _complete_outcomes(cohort: Cohort, lacking: Bools) -> Floats:
    """Return the outcomes (n, m) that are known for most of these patients. A gap has the mean."""
    columns = []
    for k, values in enumerate(cohort.outcomes.T):
        recorded = cohort.has_outcome(k)
        if follow_up := cohort.follow_up(k):
            columns.append(1.0 * follow_up.had_event)
        elif recorded[lacking].mean() >= _MOST and fixed_values(values, cohort.arms) is None:
            mean = np.average(values, weights=cohort.shares * recorded)
            columns.append(np.where(recorded, values, mean))
    return np.reshape(columns, (-1, len(lacking))).T


def _require_enough_seen(cohort: Cohort) -> None:
    schema = cohort.schema
    for k, name in enumerate(schema.outcomes):
        if (follow_up := cohort.follow_up(k)) and (endpoint := schema.endpoint(k)):
            require_support(
                name, endpoint, follow_up, schema.arms, cohort.arms, cohort.sample_weights
            )
            if not follow_up.had_event.any():
                raise ValueError(
                    f"Nobody has the event of {name!r} by the horizon, {follow_up.horizon:g}. "
                    "Check that the horizon is in the units of the times, or drop the outcome."
                )
        recorded = cohort.has_outcome(k)
        counts = np.bincount(cohort.arms[recorded], minlength=cohort.n_arms)
        if counts.min() < SMALLEST_CELL and not recorded[cohort.arms == counts.argmin()].all():
            raise ValueError(
                f"The outcome {name!r} is recorded for only {counts.min()} patients in arm "
                f"{schema.arms[counts.argmin()]!r}, and needs {SMALLEST_CELL}. Drop the outcome, "
                "or merge or leave out that arm."
            )


def require_whole_cells_of_events(cohort: Cohort) -> None:
    """Refuse so few events that a fitted rule would hold those patients' own times."""
    for name, follow_up in zip(cohort.schema.outcomes, cohort.follow_ups, strict=False):
        if follow_up and (count := np.sum(follow_up.had_event)) < SMALLEST_CELL:
            raise ValueError(
                f"Only {count} patients have the event of {name!r} by the horizon, and a rule "
                f"needs {SMALLEST_CELL}. Raise the horizon, broaden the event, or drop the outcome."
            )


def with_what_was_seen(cohort: Cohort, results: Columns) -> Cohort:
    """Return the cohort with its follow-up, and with a record of the outcomes that are missing."""
    follow_ups = [x.follow_up if isinstance(x, SurvivalColumn) else None for x in results.columns]
    if any(follow_ups):
        cohort = replace(cohort, follow_ups=tuple(follow_ups))
    gaps = results.gaps
    if gaps is not None and (gaps := gaps & [x is None for x in follow_ups]).any():
        cohort = replace(cohort, outcome_gaps=gaps)
        complete = (_complete_outcomes(cohort, own) if own.any() else None for own in gaps.T)
        cohort = replace(cohort, complete_outcomes=tuple(complete))
    _require_enough_seen(cohort)
    return cohort
