from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.problem cimport Problem
from fastcomp.kernels._threshold.profile cimport Logistic

cdef struct Constant:
    double* weights  # (K), allocated by the caller
    double low, high  # the first weight's maximising interval; the sweep alone sets them
    double score  # the largest log-likelihood, priors included
    Py_ssize_t unconverged

# The sweep's statistic, as patients flip in turn. Replaying flips saves a row for each rule.
cdef struct Path:
    const Logistic* model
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
                       bint rough, double depth, Constant* out) except -1 nogil
