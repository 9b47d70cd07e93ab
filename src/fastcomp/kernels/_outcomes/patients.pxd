from fastcomp.kernels._core.linalg cimport Sums
from fastcomp.kernels._core.machine cimport Arena, Ops

# Sums over some patients of one arm, or over all of them.
cdef struct Totals:
    double loglik, squares, variances
    double* gradient  # (q) for each arm
    double* information  # (q, q) for each arm

cdef struct Chunk:
    Py_ssize_t arm, first, last  # of its tiles
    Sums sums
    Totals totals

# A PooledProblem's patients, in tiles that each hold one arm. Padding has no weight.
cdef struct Patients:
    const Ops* ops
    Py_ssize_t q, n_arms, n_chunks
    int link, n_threads
    double* design  # (tiles, q, TILE)
    double* response  # (tiles, TILE)
    double* weights  # (tiles, TILE)
    double total_weight
    Chunk* chunks
    const int* stop


cdef class BoundPatients:
    cdef Patients patients
    cdef Arena arena
    cdef object arrays

cdef int sum_patients(Patients* patients, const double* coefficients, bint with_information,
                      Totals* totals) except -1 nogil
