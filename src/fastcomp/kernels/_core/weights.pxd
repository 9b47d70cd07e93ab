from fastcomp.kernels._core.machine cimport Ops

cdef void softmax(const double* theta, Py_ssize_t outcomes, double* weights) noexcept nogil
cdef void tile_odds(const Ops* ops, const double* tile, Py_ssize_t d, const double* theta,
                    Py_ssize_t outcomes, double* odds) noexcept nogil
cdef int average_weights(const double* design, Py_ssize_t n, Py_ssize_t d, const double* samples,
                         Py_ssize_t n_samples, Py_ssize_t outcomes, double* weights,
                         const int* stop) except -1 nogil
