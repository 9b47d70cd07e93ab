from fastcomp.kernels._threshold.candidates cimport Constant
from fastcomp.kernels._threshold.problem cimport Problem

cdef int search_grid(const Problem* problem, const double* grid, Py_ssize_t size, bint average,
                     int n_threads, Constant* out) except -1 nogil
