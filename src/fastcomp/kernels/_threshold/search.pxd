from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._core.random cimport bitgen_t
from fastcomp.kernels._threshold.candidates cimport Constant
from fastcomp.kernels._threshold.guided cimport Proposals
from fastcomp.kernels._threshold.problem cimport Problem
from fastcomp.kernels._threshold.sampler cimport Sampling

cdef struct Plan:
    Sampling sampling
    Py_ssize_t chains, grid_size
    bint rough
    const double* grid
    const double* start  # or NULL, to start at the constant fit
    const Proposals* proposals  # or NULL, for chains that tune themselves

# The caller allocates the arrays. A constant utility leaves its answer in constant.weights.
cdef struct SearchResult:
    Constant constant
    double* samples  # (chains, kept, K - 1, d); when maximising, the best chain's comes first
    double* acceptance  # (chains), or NaN where no chain ran
    double score
    Py_ssize_t unconverged


cdef class BoundPlan:
    cdef Plan plan
    cdef Proposals proposals
    cdef Arena arena
    cdef object source

cdef int search(const Problem* problem, const Plan* plan, bitgen_t** streams, int n_threads,
                SearchResult* out) except -1 nogil
