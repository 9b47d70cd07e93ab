"""Refuse at once what cannot fit in memory."""

from __future__ import annotations

import itertools
import math

import numpy as np

from fastcomp._runtime.arrays import Floats

MAX_NUMBERS = 250_000_000  # 2 GB of doubles


def check_fits(numbers: int, request: str, remedy: str) -> None:
    if numbers > MAX_NUMBERS:
        raise ValueError(
            f"{request} would hold {numbers:,} numbers, and the limit is {MAX_NUMBERS:,} (2 GB). "
            f"{remedy}"
        )


def simplex_grid(points: int, outcomes: int, accuracy_columns: int) -> Floats:
    """All weights in steps of 1 / (points - 1), the first weight rising slowest."""
    size = math.comb(points + outcomes - 2, outcomes - 1)
    check_fits(
        size * (accuracy_columns + 4 * outcomes),
        f"grid={points} with {outcomes} outcomes has {size:,} points. It",
        "Use a smaller grid, or grid=None.",
    )
    cuts = itertools.combinations_with_replacement(range(points), outcomes - 1)
    edges = np.fromiter(itertools.chain.from_iterable(cuts), np.int64).reshape(size, -1)
    return np.diff(edges, prepend=0, append=points - 1) / (points - 1)
