from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.profile cimport Logistic, Solver

# low <= profile(S) <= high
cdef struct Score:
    double low, high
    int refinements

cdef int prepare_bounds(Arena* arena, Logistic* model) except -1 nogil
cdef double quick_bounds(Solver* solver, const double* statistic, Score* score) noexcept nogil
cdef int refine(Solver* solver, const double* statistic, Score* score,
                bint move_home) except -1 nogil
cdef void hasten_move(Solver* solver) noexcept nogil
cdef int settle(Solver* solver, const double* statistic, Score* score) except -1 nogil
cdef void adopt(Solver* solver, const double* statistic) noexcept nogil


cdef inline bint settled(const Score* score) noexcept nogil:
    return score.high - score.low <= 1e-11


cdef inline double middle(const Score* score) noexcept nogil:
    return 0.5 * (score.low + score.high)
