from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._core.machine cimport Arena

# A cut is a column's threshold. Its far side is the one without the column's commonest bin, and it
# owns the bin of that side that touches the threshold. A column's cuts run inwards from its lowest
# bin, and then inwards from its highest. So a far side is its own bin and the previous far side.
cdef struct Cuts:
    Py_ssize_t size, n
    Py_ssize_t channels  # each later arm's reward less the first's, and perhaps the count
    bint counted
    double min_leaf, tolerance
    ptrdiff_t* column
    ptrdiff_t* edge
    ptrdiff_t* column_end  # one past the last cut of the same column
    unsigned char* far_is_left
    unsigned char* starts_run  # its far side is its own bin alone
    ptrdiff_t* row_starts  # (n + 1): where each patient's entries begin
    int* entries  # the cuts that own the patient's bins, in rising order
    double* rewards  # (n, channels)
    double* total  # (channels)
    const int* stop


cdef class BoundCuts:
    cdef Cuts cuts
    cdef Arena arena
    cdef object arrays
