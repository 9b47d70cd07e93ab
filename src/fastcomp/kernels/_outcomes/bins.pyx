"""Sums over the bins of every variable: the one pass over the patients that scores all atoms.

One thread sums a whole variable, in the patients' order, so threads never change the answer.
"""

from cython.parallel cimport prange, threadid
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t, uint8_t

from fastcomp.kernels._core.machine cimport (
    Arena, Ops, check_stop, current_ops, doubles, indices, release,
)

cdef enum:
    BLOCK_NUMBERS = 32768  # every variable reads a block of rows, which should stay in the cache
    LEAST_ROWS = 128

# Some patients' weighted columns.
cdef struct Block:
    const Ops* ops
    Py_ssize_t n_rows, n_arms, n_powers, width
    const int64_t* arms
    double* rows  # (n_rows, width)


cdef void add_block(const Block* block, const double* values, const uint8_t* ranks, double usual,
                    ptrdiff_t* rows, ptrdiff_t* cells, double* sums) noexcept nogil:
    """Add to one variable's sums the patients who lack its usual value. Two arrays are scratch."""
    cdef Py_ssize_t i, count = 0
    for i in range(block.n_rows):  # without a branch, which would often be mispredicted
        rows[count] = i
        cells[count] = ranks[i] * block.n_arms + block.arms[i]
        count += values[i] != usual
    block.ops.scatter_rows(block.rows, block.width, rows, cells, count, values, block.n_powers,
                           sums)


cdef void add_usual(const Block* block, const double* totals, const double* knots,
                    Py_ssize_t n_bins, double usual, double* sums) noexcept nogil:
    """Give the bin of a variable's usual value whatever its sums lack of each arm's totals."""
    cdef Py_ssize_t arm, j, rank, power, own = 0, cell = block.n_powers * block.width
    cdef double rest
    while own < n_bins - 1 and knots[own] < usual:
        own += 1
    for arm in range(block.n_arms):
        for j in range(block.width):
            rest = totals[arm * block.width + j]
            for rank in range(n_bins):
                rest -= sums[(rank * block.n_arms + arm) * cell + j]
            for power in range(block.n_powers):
                sums[(own * block.n_arms + arm) * cell + power * block.width + j] += rest
                rest *= usual


def add_sums(source, Py_ssize_t first, const int64_t[::1] arms, const double[:, :] columns,
             const double[::1] weights, double[:, :, :, ::1] sums, int n_threads,
             const int[::1] stop):
    """Fill `sums`, which starts at zero. Its last axis is padded to whole vectors."""
    cdef const double[:, ::1] values = source.values, knots = source.knots
    cdef const uint8_t[:, ::1] ranks = source.ranks
    cdef const int64_t[::1] starts = source.starts
    cdef const double[::1] usual = source.usual
    cdef Py_ssize_t i, j, variable, start = 0, width = sums.shape[3]
    cdef Py_ssize_t length = max(<Py_ssize_t>LEAST_ROWS, BLOCK_NUMBERS // width)
    cdef Arena arena
    cdef Block block
    cdef double* totals
    cdef ptrdiff_t* rows
    cdef ptrdiff_t* cells
    arena.last = NULL
    block.ops = current_ops()
    block.n_arms = sums.shape[1]
    block.n_powers = sums.shape[2]
    block.width = width
    try:
        with nogil:
            block.rows = doubles(&arena, length * width)
            totals = doubles(&arena, block.n_arms * width)
            rows = indices(&arena, n_threads * length)
            cells = indices(&arena, n_threads * length)
            while start < arms.shape[0]:
                check_stop(&stop[0])
                block.n_rows = min(length, arms.shape[0] - start)
                block.arms = &arms[start]
                for i in range(block.n_rows):
                    for j in range(columns.shape[1]):
                        block.rows[i * width + j] = weights[start + i] * columns[start + i, j]
                    block.ops.add_multiple(totals + block.arms[i] * width, block.rows + i * width,
                                           1, width)
                for variable in prange(values.shape[0], num_threads=n_threads, schedule="dynamic"):
                    add_block(&block, &values[variable, first + start],
                              &ranks[variable, first + start], usual[variable],
                              rows + threadid() * length, cells + threadid() * length,
                              &sums[starts[variable], 0, 0, 0])
                start += block.n_rows
            for variable in range(values.shape[0]):
                add_usual(&block, totals, &knots[variable, 0],
                          starts[variable + 1] - starts[variable], usual[variable],
                          &sums[starts[variable], 0, 0, 0])
    finally:
        release(&arena)
