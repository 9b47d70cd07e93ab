"""Missing-value codes and wild values among numbers. Ordinary skew must raise no alarm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fastcomp._runtime.arrays import Bools, Floats, Ints, column_extremes
from fastcomp._runtime.cautions import Finding

_LONG_CODES = [
    float(digit * (length - 1) + last) + tenths
    for length in range(2, 10)
    for digit, last in ("99", "98", "97", "88", "77")
    for tenths in (0, int(last) / 10)
]
CODES = frozenset(sign * code for code in (7.0, 8.0, 9.0, *_LONG_CODES) for sign in (1, -1)) | {
    -1.0
}
_INNER_CODES = (999.0, 9999.0, 99999.0)  # can hide among large amounts
WILD = 30  # a gap this many times the range of all other values is no long tail
_WILD_SIGN = 5  # or this many, if it is the sign that is out of place


def is_code(value: float) -> bool:
    """Single precision holds 999.9 to seven figures only."""
    return value in CODES or (abs(value) < 1e6 and float(f"{value:.7g}") in CODES)


def _outer_codes(values: Floats, counts: Ints) -> list[int]:
    """Among sorted distinct values, the codes that stand apart at either end."""
    low, high = 0, len(values)
    while high - low > 2 and is_code(values[low]) and values[low] < 0:
        low += 1
    while high - low > 2 and is_code(values[high - 1]) and values[high - 1] > 0:
        high -= 1
    rest, found = values[low:high], []
    for j in (*range(low), *range(high, len(values))):
        gap = max(rest[0] - values[j], values[j] - rest[-1])
        # A lone 9 or 99 can end a long tail; several, with nothing near them, do not.
        apart = gap > np.ptp(rest) * (1 if counts[j] > 2 else 3 if abs(values[j]) > 9 else 10)
        lone_negative = (
            values[j] < 0 <= rest[0] and len(rest) > 10 and gap > 3 * np.median(np.diff(rest))
        )
        if apart or (lone_negative and (counts[j] > 2 or values[j] < -9)):
            found.append(j)
    return found


def _inner_codes(values: Floats, counts: Ints) -> list[int]:
    """A spike of nines, where the neighbouring values hardly repeat."""
    found = []
    for j in np.flatnonzero(np.isin(values, _INNER_CODES)) if len(values) > 50 else ():
        neighbours = np.append(counts[max(0, j - 10) : j], counts[j + 1 : j + 11])
        if counts[j] >= 5 * neighbours.max():
            found.append(int(j))
    return found


def _wild(values: Floats, counts: Ints) -> list[int]:
    """Values beyond a gap that dwarfs the range of the rest, and that few rows have."""
    rows = np.cumsum(counts)
    n, found = rows[-1], []
    if n - counts.max() < 20:  # a rare event's few sizes say nothing about its range
        return []
    low, high = np.searchsorted(rows, [0.05 * n, 0.95 * n])
    gaps = np.diff(values)
    for j in np.flatnonzero(gaps[high:] > WILD * (values[high:-1] - values[low])) + high:
        if rows[j] - counts.max() >= 20:
            found, values = list(range(j + 1, len(values))), values[: j + 1]
            break
    below = np.arange(low)
    factors = np.where((values[below] < 0) & (values[low] >= 0), _WILD_SIGN, WILD)
    for j in np.flatnonzero(gaps[:low] > factors * (values[-1] - values[below + 1]))[::-1]:
        if n - rows[j] - counts.max() >= 20:
            return [*range(j + 1), *found]
    return found


def _suspect_columns(table: Floats) -> Bools:
    """Those worth sorting: a glance at some rows and the extremes clears most."""
    ordered = np.sort(table[:: 1 + len(table) // 128], axis=0)
    low, high = ordered[len(ordered) // 10], ordered[-1 - len(ordered) // 10]
    least, most = column_extremes(table)
    coded = [is_code(a) or is_code(b) for a, b in zip(least.tolist(), most.tolist(), strict=True)]
    suspect = (np.maximum(low - least, most - high) > 4 * (high - low)) | coded
    if most.max() >= min(_INNER_CODES):
        suspect |= np.isin(table[:: 1 + len(table) // 4096], _INNER_CODES).any(axis=0)
    return suspect


def outlier_findings(
    table: Floats, names: Sequence[str], rows: Ints, n_rows: int | None = None
) -> Iterator[Finding]:
    """Yield the cautions for a table's columns. `n_rows` counts any rows that were left out too."""
    for j in np.flatnonzero(_suspect_columns(table)).tolist() if table.size else ():
        values, counts = np.unique(table[:, j], return_counts=True)
        if len(values) < 3:
            continue
        codes = sorted({*_outer_codes(values, counts), *_inner_codes(values, counts)})
        wild = [each for each in _wild(values, counts) if each not in codes]
        rest = np.delete(values, codes + wild)
        for found, verdict in ((codes, "a code for a missing value"), (wild, "an error")):
            if found:
                shown = ", ".join(
                    f"{value:,.{7 if abs(value) < 1e6 else 10}g}" for value in values[found][:4]
                )
                first = rows[np.isin(table[:, j], values[found]).argmax()]
                yield Finding(
                    "wild_value",
                    f"Column {names[j]!r} has what looks like {verdict} in {counts[found].sum()} "
                    f"of {n_rows or len(table)} rows, but it is being read as a number. Correct "
                    "it, or mark it as missing.",
                    f"It has {shown} (first in row {first}), while its other values run from "
                    f"{rest[0]:,.4g} to {rest[-1]:,.6g}.",
                )
