from fastcomp.kernels._agreement cimport Boundary
from fastcomp.kernels._random cimport bitgen_t

# The chain fields of fastcomp._engine.records.Plan.
cdef struct Sampling:
    Py_ssize_t length, kept
    double step_size  # positive: Algorithm 2 as printed
    bint average, prior
    double smallest_spread, largest_spread, concentration, power, radius

cdef struct Run:
    double* samples  # (kept, size): thinned after warm-up, or the best state alone
    double score, acceptance
    Py_ssize_t unconverged

cdef int sample(const Boundary* boundary, const Sampling* sampling, const double* start,
                bitgen_t* stream, Run* run) except -1 nogil
