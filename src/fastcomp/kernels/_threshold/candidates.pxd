from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._core.machine cimport Arena, prefetch
from fastcomp.kernels._threshold.problem cimport Problem

cdef enum:
    AHEAD = 12

cdef struct Constant:
    double* weights  # (K), allocated by the caller
    double low, high  # the first weight's maximising interval; the sweep alone sets them
    double score  # the largest log-likelihood, priors included
    Py_ssize_t unconverged
    double* beta  # (p) or NULL: an approximation overwrites it with a fit near its answer

# The sweep's statistic, as patients flip in turn. Replaying flips saves a row for each rule.
cdef struct Path:
    const double* design
    ptrdiff_t* patients
    double* signs
    double* statistic
    Py_ssize_t length, position

# Rules to compare. `scores` starts as what is added to each one's profile log-likelihood.
cdef struct Candidates:
    Py_ssize_t size
    double* statistics  # NULL if they lie along a path
    double* scores
    double* weights
    Path* path
    ptrdiff_t* positions

cdef Py_ssize_t choose(Arena* arena, const Problem* problem, Candidates* candidates, bint average,
                       double depth, Constant* out) except -1 nogil
cdef Py_ssize_t summarise(const Candidates* candidates, Py_ssize_t outcomes, bint average,
                          Constant* out) noexcept nogil


cdef inline void add_row(Path* path, Py_ssize_t i, double sign, Py_ssize_t p) noexcept nogil:
    cdef const double* row = path.design + i * p
    cdef double* statistic = path.statistic
    cdef Py_ssize_t k
    for k in range(p):
        statistic[k] += sign * row[k]


cdef inline const double* statistic_of(const Candidates* candidates, Py_ssize_t j,
                                       Py_ssize_t p) noexcept nogil:
    """Valid until the next call."""
    if candidates.statistics != NULL:
        return candidates.statistics + j * p
    cdef Path* path = candidates.path
    cdef Py_ssize_t flip, k, target = candidates.positions[j]
    cdef double direction = 1 if target > path.position else -1
    for flip in range(min(target, path.position), max(target, path.position)):
        if flip + AHEAD < path.length:  # the rows come in no order that the processor could guess
            for k in range(0, p + 7, 8):
                prefetch(path.design + path.patients[flip + AHEAD] * p + k)
        add_row(path, path.patients[flip], direction * path.signs[flip], p)
    path.position = target
    return path.statistic
