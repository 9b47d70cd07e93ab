from libc.stdint cimport uint64_t

from fastcomp.kernels._agreement cimport Boundary

# NumPy's generators, so that the reference draws the same numbers from the same seed.
cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        uint64_t (*next_raw)(void* state) nogil
    double random_standard_uniform(bitgen_t* stream)
    double random_standard_exponential(bitgen_t* stream)
    double random_standard_normal(bitgen_t* stream)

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
