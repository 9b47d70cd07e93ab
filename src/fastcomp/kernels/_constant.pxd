from fastcomp.kernels._problem cimport Problem

cdef struct Constant:
    double* weights  # (K), allocated by the caller
    double low, high  # the first weight's maximising interval; the sweep alone sets them
    double score  # the largest log-likelihood, tilt and penalty included
    Py_ssize_t unconverged

cdef int sweep(const Problem* problem, bint average, double depth, Constant* out) except -1 nogil
cdef int search_grid(const Problem* problem, const double* grid, Py_ssize_t size, bint average,
                     int n_threads, Constant* out) except -1 nogil
cdef int shortfall(const Problem* problem, double weight, double* out) except -1 nogil
