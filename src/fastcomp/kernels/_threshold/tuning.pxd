from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._core.random cimport bitgen_t

cdef enum Move:
    SHAPED, RIDGE, SLOPES, GUIDED, N_MOVES

cdef struct Tuning:
    Py_ssize_t size, count, accepted
    double log_scale[3]
    double* shape  # the proposal's covariance, with unit trace
    double* root
    double* origin
    double* sums
    double* products

cdef int make_tuning(Arena* arena, Tuning* tuning, const double* start,
                     Py_ssize_t size) except -1 nogil
cdef void observe(Tuning* tuning, const double* theta, Move move, bint accepted) noexcept nogil
cdef void close_window(Tuning* tuning, const double* theta, const int* stop) noexcept nogil
cdef double draw_scale(const Tuning* tuning, Move move, bitgen_t* stream) noexcept nogil
cdef double warm_up_power(Py_ssize_t t, Py_ssize_t warm_up) noexcept nogil


cdef inline bint ends_window(Py_ssize_t t, Py_ssize_t warm_up) noexcept nogil:
    return t + 1 == warm_up // 8 or t + 1 == warm_up // 3 or t + 1 == warm_up * 3 // 4
