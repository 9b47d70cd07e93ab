"""Array types, and the small algebra that every stage shares."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]

_BLOCK_ROWS = 8192


def row_blocks(n: int, size: int = _BLOCK_ROWS) -> Iterator[slice]:
    """Slices that keep temporaries small, however many patients there are."""
    return (slice(first, first + size) for first in range(0, n, size))


def independent_columns(gram: Floats, tolerance: float) -> Bools:
    """The columns that earlier ones do not span, by elimination in order, as R's lm has it."""
    remainder, keep = gram.copy(), np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        if remainder[j, j] > tolerance * gram[j, j]:
            keep[j] = True
            remainder -= np.outer(remainder[j], remainder[j] / remainder[j, j])
    return keep


def expit(eta: NDArray[np.floating]) -> Floats:
    return np.exp(-np.logaddexp(0, -eta))
