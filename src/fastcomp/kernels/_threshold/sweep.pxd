from fastcomp.kernels._threshold.candidates cimport Constant
from fastcomp.kernels._threshold.problem cimport Problem

cdef int sweep(const Problem* problem, bint average, bint rough, Constant* out) except -1 nogil
cdef int shortfall(const Problem* problem, double weight, double* out) except -1 nogil
