"""Keep what only a handful of patients have out of every model, and so out of every file.

A regression with a column for one patient fits that patient exactly, and the columns' covariance
then holds their row. So, as in the threshold rule of statistical disclosure control (Hundepool and
others, Statistical Disclosure Control, 2012), no cell may be smaller than `SMALLEST_CELL`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fastcomp._data.columns import Label
from fastcomp._runtime.arrays import Floats, Ints, inverse_root, row_blocks
from fastcomp._runtime.limits import SMALLEST_CELL
from fastcomp._runtime.tolerances import SINGLE_ROUNDING

OTHER = "(other)"
_HAT_ENTRIES_AT_ONCE = 2**21  # only bounds the memory in use
_INVOLVED = 1e-3  # of a combination's largest coefficient; a smaller one may be rounding
# A combination with this share of its variance in one cell gives that cell's other values to within
# a third of a standard deviation. A column goes for that only if the others nearly repeat it
# outside the cell, so that an outlier never costs a confounder.
_NEARLY_ISOLATED = 0.9
_NEAR_COPY = 0.01  # one less the R ** 2 of that regression


def count_text(count: int | np.integer) -> str:
    """Return a number of patients as a saved rule may say it."""
    return f"{count:,}" if count >= SMALLEST_CELL else f"fewer than {SMALLEST_CELL}"


def count_kept(count: int | np.integer) -> int:
    """Return a number of patients as a saved rule may hold it, which is zero for a small cell."""
    return int(count) if count >= SMALLEST_CELL else 0


def require_whole_cells(arms: Sequence[Label], received: Ints) -> None:
    """Refuse an arm so small that its fitted means would be its patients' own outcomes."""
    counts = np.bincount(received, minlength=len(arms))
    smallest = int(counts.argmin())
    if counts[smallest] < SMALLEST_CELL:
        raise ValueError(
            f"Too few rows: arm {arms[smallest]!r} has {counts[smallest]} of {len(received)} "
            f"patients, and each arm needs {SMALLEST_CELL}. Correct its spelling, merge it with "
            "another, or leave its patients out."
        )


def pool_levels(labels: Sequence[Label], counts: Ints) -> tuple[tuple[Label, ...], int | None]:
    """Return the levels to keep, and the rank of the one that takes all the others, if any.

    The rare levels become one. If that is still too small, it joins the commonest.
    """
    is_kept = counts >= SMALLEST_CELL
    kept = tuple(label for label, keep in zip(labels, is_kept, strict=True) if keep)
    if is_kept.all():
        return kept, None
    if OTHER in kept:
        return kept, kept.index(OTHER)
    if counts[~is_kept].sum() >= SMALLEST_CELL or not kept:
        return (*kept, OTHER), len(kept)
    return kept, int(counts[is_kept].argmax())


def usual_value(ordered: Floats) -> float | None:
    """Return what stands for sorted numbers if they set a small cell apart, and otherwise None.

    That is the value which all the other patients have or, if those are a small cell too, zero.
    """
    middle = ordered[len(ordered) // 2]
    n_usual = ordered.searchsorted(middle, "right") - ordered.searchsorted(middle)
    if n_usual < SMALLEST_CELL:
        return 0.0 if len(ordered) - n_usual < SMALLEST_CELL else None
    return float(middle) if 0 < len(ordered) - n_usual < SMALLEST_CELL else None


def _concentrated_combinations(design: Floats) -> Iterator[tuple[float, Floats, Ints]]:
    """Yield combinations of centred columns that have nearly all their variance in a small cell.

    Each has a sum of squares of one, and comes after that share and before its cell. The share is
    an eigenvalue of the cell's block of the hat matrix, so one of its k patients has a leverage of
    about 1 / k or more. Each patient with such a leverage is therefore tried, together with those
    who most move their fitted value.
    """
    n = len(design)
    root = inverse_root(design.T @ design)
    leverages = np.concatenate(
        [1 / n + np.sum((design[block] @ root.T) ** 2, axis=1) for block in row_blocks(n)]
    )
    suspects = design[leverages > (1 + SINGLE_ROUNDING) / SMALLEST_CELL] @ root.T @ root
    for block in row_blocks(len(suspects), 1 + _HAT_ENTRIES_AT_ONCE // n):
        pulls = np.abs(1 / n + suspects[block] @ design.T)
        rows = np.argpartition(-pulls, SMALLEST_CELL - 2)[:, : SMALLEST_CELL - 1]
        cells = design[rows] @ root.T
        shares, eigenvectors = np.linalg.eigh(1 / n + cells @ cells.swapaxes(1, 2))
        for j, k in np.argwhere(shares > _NEARLY_ISOLATED):
            yield shares[j, k], eigenvectors[j, :, k] @ cells[j] @ root, rows[j]


def _columns_to_leave_out(columns: Sequence[Floats]) -> set[int]:
    """Return one column of each combination that marks a cell exactly, or else one near copy."""
    design = np.array(columns).T
    design -= design.mean(axis=0)
    design /= np.ptp(design, axis=0)
    found = list(_concentrated_combinations(design))
    exact = [x / np.abs(x).max() for share, x, _ in found if share > 1 - SINGLE_ROUNDING]
    if exact or not found:
        return set(_first_of_each(np.array(exact)))
    squares = np.einsum("ij,ij->j", design, design)
    for share, combination, rows in found:
        cell = design[rows]
        outside = squares - np.sum(cell**2, axis=0) - cell.sum(axis=0) ** 2 / len(design)
        if (repeated := 1 - share < _NEAR_COPY * combination**2 * outside).any():
            return {int(repeated.argmax())}
    return set()


def _first_of_each(combinations: Floats) -> Iterator[int]:
    """Yield the first column of each combination, once the earlier ones' have been eliminated."""
    while len(combinations):
        first, combinations = combinations[0], combinations[1:]
        if (involved := np.abs(first) > _INVOLVED).any():
            pivot = int(involved.argmax())
            yield pivot
            combinations = combinations - np.outer(combinations[:, pivot] / first[pivot], first)


def isolating_columns(columns: Sequence[Floats]) -> list[int]:
    """Return columns to leave out, so that no sum of multiples of the rest marks a small cell.

    The earlier ones go first. Leaving them out changes a regression for such cells alone.
    """
    kept = varying = [j for j, column in enumerate(columns) if np.ptp(column)]
    # With more of them, any small set of patients is a cell.
    while kept and len(kept) < len(columns[0]) - SMALLEST_CELL:
        if not (pivots := _columns_to_leave_out([columns[j] for j in kept])):
            break
        kept = [j for place, j in enumerate(kept) if place not in pivots]
    return sorted(set(varying) - set(kept))


def isolating_features(X: Floats, ignored: Sequence[int]) -> list[int]:
    """Return the further features to leave out, which beside others would mark a small cell.

    Two columns that differ for one patient mark that patient, and so do the indicators of all the
    levels but a rare one. A number goes before a flag, and a rare flag before a common one.
    """
    columns = np.ascontiguousarray(X.T)

    def precedence(j: int) -> tuple[int, int]:
        column = columns[j]
        at_ends = [int(np.count_nonzero(column == end)) for end in (column.min(), column.max())]
        is_flag = sum(at_ends) == len(column)
        return (min(at_ends) if is_flag else 0), -j

    features = sorted(set(range(X.shape[1])) - set(ignored), key=precedence)
    return sorted(features[j] for j in isolating_columns([columns[j] for j in features]))
