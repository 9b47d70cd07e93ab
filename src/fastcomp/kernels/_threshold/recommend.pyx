"""The arm that one theta recommends, in a single pass over the patients."""

from cython.parallel cimport prange

from fastcomp.kernels._core.machine cimport TILE, Ops, count_tiles, current_ops, prefetch

cdef enum:
    BLOCK = 64 * TILE  # patients for one thread at a time
cdef double CLOSE_CALL = 1e-12


cdef double decide_tile(const Ops* ops, const double* design, Py_ssize_t d,
                        const double* contrasts, const double* theta, Py_ssize_t rows,
                        unsigned char* treat) noexcept nogil:
    """Up to 64 patients, with no branch on their data but for a close call. Returns the sum of
    their numbers' squares, taken while they are in the cache."""
    cdef double eta[TILE]
    cdef double odds[TILE]
    cdef double lesser, greater
    cdef Py_ssize_t i
    cdef bint first
    cdef int decision
    ops.dot_rows(design, rows, d, theta, eta)
    for i in range(TILE):
        odds[i] = -fabs(eta[i]) if i < rows else 0
    ops.exp(odds, TILE)
    for i in range(rows):
        prefetch(design + (TILE + i) * d)  # the next tile arrives while this one is decided
        prefetch(contrasts + (TILE + i) * 2)
        first = eta[i] >= 0  # has the greater weight
        greater, lesser = contrasts[2 * i + 1 - first], odds[i] * contrasts[2 * i + first]
        treat[i] = greater + lesser >= 0
        if fabs(greater + lesser) <= CLOSE_CALL * fabs(greater) + 1e-200:
            decision = fixed_decision(contrasts + 2 * i, 2, False)
            treat[i] = past_threshold(contrasts + 2 * i, eta[i]) if decision < 0 else decision
    return ops.squares(design, rows * d) + ops.squares(contrasts, 2 * rows)


def two_outcomes(const double[:, ::1] design, const double[:, ::1] contrasts,
                 const double[::1] theta, unsigned char[::1] treat, int n_threads):
    """Fill in `treat`. Returns the sum of the inputs' squares, which says if they were finite."""
    cdef const Ops* ops = current_ops()
    cdef Py_ssize_t block, tile, first, n = design.shape[0]
    cdef double squares = 0
    for block in prange(0, n, BLOCK, nogil=True, num_threads=n_threads, schedule="static"):
        for tile in range(block // TILE, count_tiles(min(block + BLOCK, n))):
            first = tile * TILE
            squares += decide_tile(ops, &design[first, 0], design.shape[1], &contrasts[first, 0],
                                   &theta[0], min(<Py_ssize_t>TILE, n - first), &treat[first])
    return squares
