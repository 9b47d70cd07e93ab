from libc.stdint cimport uint64_t

from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.agreement cimport Boundary, Scanner
from fastcomp.kernels._threshold.bounds cimport Score
from fastcomp.kernels._threshold.profile cimport Solver

cdef struct State:
    double* theta
    double* statistic
    Py_ssize_t agreeing
    uint64_t key  # a hash of who agrees
    Score score

cdef struct Memo:
    uint64_t key
    double low, high

cdef struct Chain:
    const Boundary* boundary
    Py_ssize_t size  # of theta
    bint track_best
    Scanner scanner
    Solver solver
    State current, proposal, best
    double* weights
    Memo* memos

cdef int make_chain(Arena* arena, Chain* chain, const Boundary* boundary, const double* start,
                    bint track_best) except -1 nogil
cdef bint advance(Chain* chain, double log_threshold) except -1 nogil
cdef int best_score(Chain* chain, double* score) except -1 nogil
