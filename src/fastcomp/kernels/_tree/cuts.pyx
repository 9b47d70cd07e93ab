"""Bin the columns, and list each patient's bins. A column's commonest bin is left out, for it
follows by subtraction, and most clinical columns are mostly one value."""

from fastcomp.kernels._core.machine cimport address, check_stop, doubles, indices, release, take

cdef enum:
    MAX_BINS = 256


cdef void find_bins(const double* values, Py_ssize_t n, const double* edges, Py_ssize_t n_edges,
                    unsigned char* bins, Py_ssize_t* counts) noexcept nogil:
    """Write each value's bin, by a search without branches, and each bin's count."""
    cdef double padded[MAX_BINS]
    cdef Py_ssize_t i, step, place, first_step = 1, above = 0
    for place in range(MAX_BINS):
        padded[place], counts[place] = edges[place] if place < n_edges else 1e308, 0
    if n_edges == 1:
        for i in range(n):
            bins[i] = values[i] > padded[0]
            above += values[i] > padded[0]
        counts[0], counts[1] = n - above, above
        return
    while 2 * first_step <= n_edges:
        first_step *= 2
    for i in range(n):
        place, step = 0, first_step
        while step:
            place += step * (values[i] > padded[place + step - 1])
            step >>= 1
        bins[i] = <unsigned char>place
        counts[place] += 1


cdef Py_ssize_t add_column(Cuts* cuts, Py_ssize_t column, Py_ssize_t n_edges,
                           const Py_ssize_t* counts, int* owners) noexcept nogil:
    """Append its cuts, and write each bin's owner or -1. Returns how many entries it will have."""
    cdef Py_ssize_t place, owned, cut, commonest = 0
    for owned in range(n_edges + 1):
        commonest = owned if counts[owned] > counts[commonest] else commonest
    owners[commonest] = -1
    for place in range(n_edges):
        cut = cuts.size + place
        owned = place if place < commonest else n_edges - (place - commonest)
        owners[owned] = <int>cut
        cuts.column[cut], cuts.column_end[cut] = column, cuts.size + n_edges
        cuts.far_is_left[cut], cuts.starts_run[cut] = place < commonest, place in (0, commonest)
        cuts.edge[cut] = owned if place < commonest else owned - 1
    cuts.size += n_edges
    return cuts.n - counts[commonest]


cdef void list_entries(Cuts* cuts, const unsigned char* bins, const int* owners,
                       Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j, size = 0, n = cuts.n
    cdef int* entries = cuts.entries
    cdef int owner
    for i in range(n):
        for j in range(p):
            owner = entries[size] = owners[j * MAX_BINS + bins[j * n + i]]
            size += owner >= 0
        cuts.row_starts[i + 1] = size


cdef void set_rewards(Cuts* cuts, const double* rewards, Py_ssize_t arms) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double* own
    for i in range(cuts.n):
        own = cuts.rewards + i * cuts.channels
        for c in range(cuts.channels):
            own[c] = rewards[i * arms + c + 1] - rewards[i * arms] if c + 1 < arms else 1
            cuts.total[c] += own[c]


cdef class BoundCuts:
    """A TreeProblem's cuts and patients, valid while this object lives."""

    def __cinit__(self, source, const int[::1] stop):
        cdef Cuts* cuts = &self.cuts
        cdef Arena* arena = &self.arena
        cdef const double* values = address(source.columns)
        cdef const double* rewards = address(source.rewards)
        cdef const double* edges
        cdef Py_ssize_t j, n_edges, entries = 1, p = source.columns.shape[0]
        cdef Py_ssize_t n = source.columns.shape[1], arms = source.rewards.shape[1]
        cdef Py_ssize_t size = sum([len(own) for own in source.edges])
        cdef Py_ssize_t counts[MAX_BINS]
        cdef unsigned char* bins = <unsigned char*>take(arena, n * p)
        cdef int* owners = <int*>take(arena, p * MAX_BINS * sizeof(int))
        self.arrays, cuts.stop = stop, &stop[0]
        cuts.n, cuts.size, cuts.counted = n, 0, source.min_leaf > 1
        cuts.channels = arms - 1 + cuts.counted
        cuts.min_leaf, cuts.tolerance = source.min_leaf, source.tolerance
        cuts.column, cuts.edge = indices(arena, size), indices(arena, size)
        cuts.column_end, cuts.row_starts = indices(arena, size), indices(arena, n + 1)
        cuts.far_is_left = <unsigned char*>take(arena, size)
        cuts.starts_run = <unsigned char*>take(arena, size)
        cuts.rewards, cuts.total = doubles(arena, n * cuts.channels), doubles(arena, cuts.channels)
        for j in range(p):
            edges, n_edges = address(source.edges[j]), len(source.edges[j])
            with nogil:
                check_stop(cuts.stop)
                find_bins(values + j * n, n, edges, n_edges, bins + j * n, counts)
                entries += add_column(cuts, j, n_edges, counts, owners + j * MAX_BINS)
        cuts.entries = <int*>take(arena, entries * sizeof(int))
        with nogil:
            list_entries(cuts, bins, owners, p)
            set_rewards(cuts, rewards, arms)

    def __dealloc__(self):
        release(&self.arena)
