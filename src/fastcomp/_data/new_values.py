"""Learn which values each column of X has, and warn of later ones that are nothing like them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastcomp._data.encoding import Encoder, finite_numbers, unknown_labels
from fastcomp._data.extremes import NO_BOUND, outer_bounds, without_wild
from fastcomp._data.ranges import Range
from fastcomp._data.small_cells import isolating_features, usual_value
from fastcomp._data.tables import Columns
from fastcomp._runtime.arrays import Bools, Floats, Ints, column_extremes
from fastcomp._runtime.cautions import Finding, listing
from fastcomp._runtime.limits import SMALLEST_CELL

_MOST_SHOWN = 4  # values in one message


def learn_numbers(encoder: Encoder, table: Columns, caps_wild_values: bool) -> Encoder:
    """Return the encoder with the range of each number, and with any bounds for its wild values.

    A number that sets a small cell apart gets neither, for those would be that cell's values.
    """
    ranges: list[Range | None] = [None] * len(table.columns)
    caps = []
    for source, (column, levels) in enumerate(zip(table.columns, encoder.levels, strict=True)):
        if source in encoder.yes_no:  # whichever answers the fit saw
            ranges[source] = Range.of(np.array([0.0, 1.0]))
        elif levels is None:
            ordered = np.sort(finite_numbers(column)[~column.missing])
            if usual_value(ordered) is not None:
                continue
            ordinary = without_wild(ordered) if caps_wild_values else ordered
            if len(ordinary) < len(ordered):
                is_wild = ordinary[[0, -1]] != ordered[[0, -1]]
                low, high = np.where(is_wild, outer_bounds(ordinary), [-NO_BOUND, NO_BOUND])
                caps.append((source, float(low), float(high)))
                ordered = ordered.clip(low, high)
            ranges[source] = Range.of(ordered)
    return replace(encoder, ranges=tuple(ranges), caps=tuple(caps))


def learn_ignored(encoder: Encoder, X: Floats) -> Encoder:
    """Return the encoder with the features that mark a small cell, alone or with others."""
    ignored = [
        encoder.own_features(source).start
        for source, levels in enumerate(encoder.levels)
        if levels is None and encoder.ranges[source] is None
    ]
    yes_no = [encoder.own_features(source).start for source in encoder.yes_no]
    ignored += [j for j in yes_no + encoder.flags if usual_value(np.sort(X[:, j])) is not None]
    isolating = isolating_features(X, ignored)
    # Such a number's mean, beside its near copy's, would give the value in which they differ.
    ranges, fills = list(encoder.ranges), list(encoder.fills)
    for source, fitted in enumerate(encoder.ranges):
        if fitted and encoder.own_features(source).start in isolating:
            middle = (fitted.low + fitted.high) / 2
            ranges[source] = replace(fitted, mean=middle)
            fills[source : source + 1] = [middle] if fills else []
    ignored = sorted(ignored + isolating)
    return replace(encoder, ignored=tuple(ignored), ranges=tuple(ranges), fills=tuple(fills))


def unseen_level_findings(encoder: Encoder, table: Columns) -> Iterator[Finding]:
    """Yield a caution for each column with labels that count as its rare levels did."""
    for source, (column, levels) in enumerate(zip(table.columns, encoder.levels, strict=True)):
        rank = encoder.pooled_rank(source)
        if levels and rank is not None and (unknown := unknown_labels(column, levels)):
            yield Finding(
                "unseen_value",
                f"Column {column.name!r} has {listing(unknown, _MOST_SHOWN)}, which fewer than "
                f"{SMALLEST_CELL} of the fit's patients had, if any did. The advice for it is that "
                f"for {levels[rank]!r}. If it is a slip, or is more like another level, recode it.",
            )


def _remedy(encoder: Encoder, source: int, fitted: Range) -> str:
    if fitted.low < fitted.high:
        remedy = "If it is a code, an error or in other units, correct it or mark it as missing."
        if any(source == capped for capped, _, _ in encoder.caps):
            return f"It counts as being at a bound, as the fit's own wild values did. {remedy}"
        return remedy
    if source in encoder.flagged:
        return (
            "Any value counts as that one. If it means what a blank meant in the fit, leave it "
            "blank, or refit with the blanks filled in."
        )
    return "The rule could learn nothing about this column, and ignores it."


def unseen_value_findings(
    encoder: Encoder, X: Floats, gaps: Bools | None, rows: Ints | None, between_too: bool
) -> Iterator[Finding]:
    """Yield a caution for each column with such values. `rows` are their places in the data."""
    if not X.size:
        return
    least, most = column_extremes(X)
    for source, fitted in enumerate(encoder.ranges):
        if fitted is None:
            continue
        j = encoder.own_features(source).start
        inside = fitted.low <= least[j] and most[j] <= fitted.high
        if inside and not (between_too and fitted.only_ends):
            continue
        values = encoder.recorded(X, gaps, source)
        strange = np.flatnonzero(fitted.strangers(values, between_too))
        if not len(strange):
            continue
        shown = ", ".join(f"{x:,.10g}" for x in np.unique(values[strange])[:_MOST_SHOWN])
        first = strange[0] if rows is None else rows[strange[0]]
        yield Finding(
            "unseen_value",
            f"Column {encoder.names[source]!r} has {shown} in {len(strange)} of {len(X)} rows "
            f"(first in row {first}), but the rule was fitted on {fitted.text}. Do not trust its "
            f"advice for those patients. {_remedy(encoder, source, fitted)}",
        )
