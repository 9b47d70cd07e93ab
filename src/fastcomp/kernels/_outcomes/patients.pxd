from libc.stdint cimport int32_t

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
    double* changes  # (bins + 1, q): with the next, its part of the risk sets
    double* joining  # (bins + 1): the weight * relative hazard of those who enter

# For Cox's model. Any other has no strata.
cdef struct RiskSets:
    Py_ssize_t strata, bins
    int32_t* start  # (tiles, TILE), as is the next
    int32_t* stop
    const double* events  # (strata, bins), weighted
    double* sums  # (arms, bins, q): of weight * relative hazard * x
    double* totals  # (strata, bins): of weight * relative hazard
    double* cumulative  # (strata, bins + 1): the baseline hazard
    double* drift  # (arms, q, strata * bins)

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
    RiskSets sets
    const int* stop


cdef class BoundPatients:
    cdef Patients patients
    cdef Arena arena
    cdef object arrays

cdef int sum_patients(Patients* patients, const double* coefficients, bint with_information,
                      Totals* totals) except -1 nogil
