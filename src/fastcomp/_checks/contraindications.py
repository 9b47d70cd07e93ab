"""Cautions about arms that some patients never get, or must not get."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastcomp._data.cohort import Cohort
from fastcomp._data.small_cells import count_text
from fastcomp._runtime.cautions import Finding, series
from fastcomp._runtime.evidence import STRONG
from fastcomp._runtime.limits import SMALLEST_CELL

_NEARLY_ALL = 0.95  # it decides only the wording of a caution


def barred_arm_findings(cohort: Cohort) -> Iterator[Finding]:
    """Yield a caution that counts the patients who received an arm that is barred for them."""
    barred = cohort.received_barred
    if not barred.any():
        return
    cases = []
    nearly_all = False
    for arm, label in enumerate(cohort.schema.arms):
        flagged = ~cohort.could_have(arm)
        if count := np.count_nonzero(flagged & (cohort.arms == arm)):
            among = f"the {flagged.sum():,}" if flagged.sum() >= SMALLEST_CELL else "those"
            cases.append(f"{count_text(count)} of {among} who may not have {label!r} had it")
            nearly_all |= bool(count >= max(_NEARLY_ALL * flagged.sum(), SMALLEST_CELL))
    message = (
        f"Some patients received an arm that is barred for them: {series(cases)}. Their outcomes "
        "count, in standard care too, but their choices say nothing about the weights. Check their "
        "flags, and that those were known before the arm was chosen."
    )
    if nearly_all:
        message += (
            " Hardly any of them had another arm, so how they would fare under the rule is "
            "extrapolated. Check too that the flag bars the right arm."
        )
    first = f"The first is in row {cohort.positions[barred.argmax()]}."
    yield Finding("barred_arm_received", message, first)


def _kinds(cohort: Cohort, source: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each value of a column that has levels or only two values, and its patients."""
    encoder = cohort.schema.encoder
    levels = encoder.levels[source]
    fitted = encoder.ranges[source] if encoder.ranges else None
    if encoder.own_features(source).start in encoder.ignored and not levels:
        return
    if levels:
        ranks = cohort.recorded(source)
        yield from ((repr(level), ranks == rank) for rank, level in enumerate(levels))
    elif fitted and fitted.only_ends:
        values = cohort.recorded(source)
        is_boolean = encoder.kinds[source] == "bool"
        for value in dict.fromkeys((fitted.low, fitted.high)):
            yield str(bool(value)) if is_boolean else f"{value:g}", values == value


def likely_contraindication(cohort: Cohort) -> str:
    """Return advice on the largest kind of patient who, beyond chance, never had some arm."""
    schema = cohort.schema
    sets = cohort.choice_sets
    open_to = np.ones((1, cohort.n_arms), dtype=bool) if sets is None else sets
    cases = []
    for source, name in enumerate(schema.encoder.names):
        for value, rows in _kinds(cohort, source):
            could = np.count_nonzero(rows[:, None] & open_to, axis=0)
            never = np.bincount(cohort.arms[rows], minlength=cohort.n_arms) == 0
            for arm in np.flatnonzero(never & ((1 - cohort.arm_shares) ** could < STRONG)):
                cases.append((int(could[arm]), name, value, schema.arms[arm]))
    if not cases:
        return ""
    count, name, value, label = max(cases, key=lambda case: case[0])
    is_flag = value.strip("'").casefold() in ("1", "true", "t", "yes", "y")
    column = repr(name) if is_flag else "a yes/no column that marks them"
    action = f"pass contraindications={{{label!r}: {column}}}"
    if schema.contraindications:
        action = f"add {column} to the columns that bar {label!r} in contraindications"
    return (
        f"None of the {count:,} patients whose {name!r} is {value} received {label!r}. If that is "
        f"a contraindication, {action}, or the rule may recommend it to them."
    )
