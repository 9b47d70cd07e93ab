from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._tree.cuts cimport Cuts

# Rewards summed over some patients. Row s of a table reaches to the end of s's column.
cdef struct Table:
    double* pairs  # (cuts, channels, cuts): on the far sides of both cuts
    double* singles  # (channels, cuts): on the far side of one
    double* total  # (channels)

# A tree of depth two at most. A cut is -1 where there is no split.
cdef struct Shallow:
    double reward
    Py_ssize_t root, far, near

cdef int make_table(Arena* arena, Table* table, const Cuts* cuts) except -1 nogil
cdef void add_patient(const Cuts* cuts, Py_ssize_t i, double* cells, double* total) noexcept nogil
cdef void accumulate(const Cuts* cuts, const double* cells, Table* table) noexcept nogil
cdef void subtract(const Cuts* cuts, const Table* whole, Table* part) noexcept nogil
cdef Py_ssize_t best_cut(const Cuts* cuts, const double* singles, const double* total,
                         double* work, double* reward) noexcept nogil
cdef Py_ssize_t work_size(const Cuts* cuts) noexcept nogil
cdef Shallow best_shallow(const Cuts* cuts, const Table* table, double* work) noexcept nogil
