from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.profile cimport Logistic

# What a search reads. Matrices are row-major.
cdef struct Problem:
    Py_ssize_t n, d, outcomes
    const double* utility  # (n, d)
    const double* contrasts  # (n, outcomes)
    const unsigned char* treated
    const Logistic* accuracy
    const double* count_prior  # (n + 1): added to the log-likelihood, by the number who agree
    const int* stop


cdef class BoundProblem:
    cdef Problem problem
    cdef Logistic accuracy
    cdef Arena arena
    cdef object arrays
