from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.chain cimport Chain

# Half the squared length of root @ (S - centre) stands in for the profile log-likelihood of S.
cdef struct Surrogate:
    double* root
    double* centre
    double level  # its score at the chain's current state
    double first_level  # and where the present run of steps began
    Py_ssize_t credit  # it is in use while this is positive

cdef int make_surrogate(Arena* arena, Surrogate* surrogate, const Chain* chain) except -1 nogil
cdef int fit_surrogate(Surrogate* surrogate, const Chain* chain) except -1 nogil
cdef void begin_run(Chain* chain, Surrogate* surrogate) noexcept nogil
cdef bint advance_on_surrogate(Chain* chain, Surrogate* surrogate,
                               double log_threshold) noexcept nogil
cdef bint confirm_run(Chain* chain, Surrogate* surrogate,
                      double log_threshold) except -1 nogil
