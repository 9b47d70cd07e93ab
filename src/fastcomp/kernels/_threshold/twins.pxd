from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.agreement cimport Boundary

cdef int merge_twins(Arena* arena, Boundary* boundary) except -1 nogil
