"""Outcome weights: the softmax of (x @ theta_1, ..., x @ theta_{K-1}, 0)."""

from cython.parallel cimport prange
from libc.math cimport exp

from fastcomp.kernels._core.linalg cimport Tiles, pack
from fastcomp.kernels._core.machine cimport (
    TILE, Arena, check_stop, count_tiles, doubles, fill, release,
)

cdef enum:
    BLOCK = 16 * TILE  # patients for one thread at a time


cdef void softmax(const double* theta, Py_ssize_t outcomes, double* weights) noexcept nogil:
    """The constant weights of K - 1 intercepts."""
    cdef Py_ssize_t k
    cdef double top = 0, total = 0
    for k in range(outcomes - 1):
        top = max(top, theta[k])
    for k in range(outcomes):
        weights[k] = exp((theta[k] if k < outcomes - 1 else 0) - top)
        total += weights[k]
    for k in range(outcomes):
        weights[k] /= total


cdef void tile_odds(const Ops* ops, const double* tile, Py_ssize_t d, const double* theta,
                    Py_ssize_t outcomes, double* odds) noexcept nogil:
    """Unnormalised weights (K, TILE) of one tile of patients; each patient's largest is one."""
    cdef Py_ssize_t k
    cdef double top[TILE]
    cdef double total[TILE]
    fill(odds + (outcomes - 1) * TILE, 0, TILE)
    for k in range(outcomes - 1):
        ops.dot(tile, TILE, d, theta + k * d, odds + k * TILE)
    ops.odds(odds, outcomes, odds, top, total)


cdef int average_weights(const double* design, Py_ssize_t n, Py_ssize_t d, const double* samples,
                         Py_ssize_t n_samples, Py_ssize_t outcomes, double* weights,
                         const int* stop) except -1 nogil:
    """Each patient's weights (n, K), averaged over samples of theta."""
    cdef Arena arena
    cdef Tiles tiles
    cdef Py_ssize_t tile, first, i, k, sample
    cdef double total[TILE]
    cdef double* odds
    cdef double* sums
    arena.last = NULL
    try:
        pack(&arena, &tiles, design, n, d)
        odds = doubles(&arena, outcomes * TILE)
        sums = doubles(&arena, outcomes * TILE)
        for tile in range(count_tiles(n)):
            first = tile * TILE
            fill(sums, 0, outcomes * TILE)
            for sample in range(n_samples):
                check_stop(stop)
                tile_odds(tiles.ops, tiles.data + first * d, d,
                          samples + sample * (outcomes - 1) * d, outcomes, odds)
                fill(total, 0, TILE)
                for k in range(outcomes):
                    for i in range(TILE):
                        total[i] += odds[k * TILE + i]
                for i in range(TILE):
                    total[i] = 1 / total[i]
                for k in range(outcomes):
                    for i in range(TILE):
                        sums[k * TILE + i] += odds[k * TILE + i] * total[i]
            for i in range(min(<Py_ssize_t>TILE, n - first)):
                for k in range(outcomes):
                    weights[(first + i) * outcomes + k] = sums[k * TILE + i] / n_samples
    finally:
        release(&arena)
    return 0


def average(const double[:, ::1] design, const double[:, :, ::1] samples, double[:, ::1] weights,
            int n_threads, const int[::1] stop):
    """Each patient's weights (n, K), averaged over `samples` (m, K - 1, d)."""
    cdef Py_ssize_t first, n = design.shape[0]
    for first in prange(0, n, BLOCK, nogil=True, num_threads=n_threads, schedule="dynamic"):
        average_weights(&design[first, 0], min(<Py_ssize_t>BLOCK, n - first), design.shape[1],
                        &samples[0, 0, 0], samples.shape[0], weights.shape[1],
                        &weights[first, 0], &stop[0])
