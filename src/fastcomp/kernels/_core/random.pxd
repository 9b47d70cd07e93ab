from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint64_t

from fastcomp.kernels._core.machine cimport Arena, take

# NumPy's generators, so that the reference draws the same numbers from the same seed.
cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        uint64_t (*next_raw)(void* state) nogil
    double random_standard_uniform(bitgen_t* stream)
    double random_standard_exponential(bitgen_t* stream)
    double random_standard_normal(bitgen_t* stream)


cdef inline bitgen_t** streams_of(Arena* arena, object generators, Py_ssize_t count) except NULL:
    """Room for `count` streams, filled from the generators, which the caller keeps alive."""
    cdef bitgen_t** streams = <bitgen_t**>take(arena, count * sizeof(bitgen_t*))
    cdef Py_ssize_t j
    for j in range(min(count, len(generators))):
        streams[j] = <bitgen_t*>PyCapsule_GetPointer(generators[j].bit_generator.capsule,
                                                     "BitGenerator")
    return streams
