from libc.stdint cimport int64_t

from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._core.random cimport bitgen_t
from fastcomp.kernels._threshold.agreement cimport Boundary
from fastcomp.kernels._threshold.sampler cimport Run, Sampling

# fastcomp._engine.threshold_records.Proposals.
cdef struct Proposals:
    Py_ssize_t size, components, cycle_length
    const int64_t* cycle
    const double* log_scales
    const double* root
    const double* means
    const double* precisions  # one over each component's spread, squared
    const double* spreads
    const double* log_heights  # each component's share, over its volume
    const double* pivot

cdef int bind_proposals(Arena* arena, Proposals* proposals, object source) except -1
cdef Py_ssize_t run_chain(const Boundary* boundary, const Sampling* sampling,
                          const Proposals* proposals, const double* start, Py_ssize_t warm_up,
                          bitgen_t* stream, double* samples, double* accepted) except -1 nogil
cdef int follow_guide(const Boundary* boundary, const Sampling* sampling,
                      const Proposals* proposals, const double* start, bitgen_t* stream,
                      Run* run) except -1 nogil
