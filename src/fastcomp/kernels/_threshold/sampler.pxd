from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._core.random cimport bitgen_t
from fastcomp.kernels._threshold.agreement cimport Boundary
from fastcomp.kernels._threshold.chain cimport Chain

# The chain fields of fastcomp._engine.threshold_records.Plan.
cdef struct Sampling:
    Py_ssize_t length, kept
    double step_size  # positive: Algorithm 2 as printed
    bint average, prior
    double smallest_spread, largest_spread, concentration, power, radius

cdef struct Run:
    double* samples  # (kept, size): thinned after warm-up, or the best state alone
    double score, acceptance
    Py_ssize_t unconverged

cdef double log_prior(const Sampling* sampling, const double* theta, Py_ssize_t rows,
                      Py_ssize_t d) noexcept nogil
cdef double plain_move(Chain* chain, int move, double scale, const double* noise,
                       const double* root, const double* pivot) noexcept nogil
cdef int find_pivot(Arena* arena, const Boundary* boundary, double centre,
                    double* pivot) except -1 nogil
cdef void keep(const Chain* chain, const Sampling* sampling, Py_ssize_t done, Py_ssize_t total,
               Py_ssize_t* kept, Run* run) noexcept nogil
cdef int sample(const Boundary* boundary, const Sampling* sampling, const double* start,
                bitgen_t* stream, Run* run) except -1 nogil
