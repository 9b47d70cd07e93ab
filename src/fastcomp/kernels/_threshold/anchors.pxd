from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._threshold.candidates cimport Candidates, Constant
from fastcomp.kernels._threshold.problem cimport Problem

cdef bint approximate_scores(Arena* arena, const Problem* problem, Candidates* candidates,
                             Constant* out) except -1 nogil
