"""The best tree of depth two, from the rewards summed over every pair of cuts.

Two cuts make four cells. The table holds the one on both far sides, and the rest follow by
subtraction, so the patients are read once and each pair serves with either cut as the root.
"""

from libc.math cimport INFINITY

from fastcomp.kernels._core.machine cimport doubles, fill


cdef int make_table(Arena* arena, Table* table, const Cuts* cuts) except -1 nogil:
    table.pairs = doubles(arena, cuts.size * cuts.channels * cuts.size)
    table.singles = doubles(arena, cuts.channels * cuts.size)
    table.total = doubles(arena, cuts.channels)
    return 0


cdef inline void add_to_cells(const int* entries, Py_ssize_t count, const double* own,
                              Py_ssize_t channels, Py_ssize_t size, double* cells) noexcept nogil:
    cdef Py_ssize_t j, k, c
    cdef double* row
    cdef double* cell
    cdef double held[4]
    for c in range(min(channels, 4)):
        held[c] = own[c]
    for j in range(count):
        row = cells + entries[j] * size * channels
        for k in range(j + 1):
            cell = row + entries[k] * channels
            for c in range(channels):
                cell[c] += held[c] if channels <= 4 else own[c]


cdef void add_patient(const Cuts* cuts, Py_ssize_t i, double* cells, double* total) noexcept nogil:
    """Add to `cells` (cuts, cuts, channels), which sum over each pair of owned bins."""
    cdef const int* entries = cuts.entries + cuts.row_starts[i]
    cdef const double* own = cuts.rewards + i * cuts.channels
    cdef Py_ssize_t c, count = cuts.row_starts[i + 1] - cuts.row_starts[i]
    for c in range(cuts.channels):
        total[c] += own[c]
    if cuts.channels == 1:  # a constant lets the compiler unroll the innermost loop
        add_to_cells(entries, count, own, 1, cuts.size, cells)
    elif cuts.channels == 2:
        add_to_cells(entries, count, own, 2, cuts.size, cells)
    elif cuts.channels == 3:
        add_to_cells(entries, count, own, 3, cuts.size, cells)
    else:
        add_to_cells(entries, count, own, cuts.channels, cuts.size, cells)


cdef void accumulate(const Cuts* cuts, const double* cells, Table* table) noexcept nogil:
    """Overwrite the table's pairs and singles with running sums of the cells."""
    cdef Py_ssize_t s, t, c, end, size = cuts.size, channels = cuts.channels
    cdef const double* source
    cdef const double* previous
    cdef double* row
    cdef double running
    for s in range(size):
        end = cuts.column_end[s]
        for c in range(channels):
            source, row = cells + s * size * channels + c, table.pairs + (s * channels + c) * size
            running = 0
            for t in range(end):
                if cuts.starts_run[t]:
                    running = 0
                running += source[t * channels]
                row[t] = running
            if not cuts.starts_run[s]:
                previous = row - channels * size
                for t in range(end):
                    row[t] += previous[t]
            table.singles[c * size + s] = row[s]


cdef void subtract(const Cuts* cuts, const Table* whole, Table* part) noexcept nogil:
    """Overwrite `part` with the table of the other patients."""
    cdef Py_ssize_t line, t, size = cuts.size
    for line in range(size * cuts.channels):
        for t in range(line * size, line * size + line // cuts.channels + 1):
            part.pairs[t] = whole.pairs[t] - part.pairs[t]
    for t in range(size * cuts.channels):
        part.singles[t] = whole.singles[t] - part.singles[t]
    for t in range(cuts.channels):
        part.total[t] = whole.total[t] - part.total[t]


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double take_channel(const Cuts* cuts, Py_ssize_t c, double reward,
                                double total) noexcept nogil:
    """A leaf's reward once one more of its totals is seen. It starts at zero, the first arm's."""
    if cuts.counted and c == cuts.channels - 1:
        return reward if total > cuts.min_leaf - 0.5 else -INFINITY
    return larger(reward, total)


cdef Py_ssize_t best_cut(const Cuts* cuts, const double* singles, const double* total,
                         double* work, double* reward) noexcept nogil:
    """The best single split, or -1 for none. Its reward goes to `reward`."""
    cdef Py_ssize_t t, c, best = -1, size = cuts.size
    fill(work, 0, 2 * size)
    reward[0] = 0
    for c in range(cuts.channels):
        reward[0] = take_channel(cuts, c, reward[0], total[c])
        for t in range(size):
            work[t] = take_channel(cuts, c, work[t], singles[c * size + t])
            work[size + t] = take_channel(cuts, c, work[size + t], total[c] - singles[c * size + t])
    for t in range(size):
        if work[t] + work[size + t] > reward[0] + cuts.tolerance:
            best, reward[0] = t, work[t] + work[size + t]
    return best


cdef Py_ssize_t work_size(const Cuts* cuts) noexcept nogil:
    return (6 + cuts.channels) * cuts.size + cuts.channels


cdef void score_cells(const Cuts* cuts, const Table* table, Py_ssize_t s,
                      double* leaves) noexcept nogil:
    """Write the rewards (4, cuts) of the cells that s makes with each earlier cut: far from both,
    from s alone, from the other alone, and from neither."""
    cdef Py_ssize_t t, c, size = cuts.size
    cdef const double* both
    cdef const double* singles
    cdef double far, near, least = cuts.min_leaf - 0.5
    for t in range(4):
        fill(leaves + t * size, 0, s)
    for c in range(cuts.channels):
        both, singles = table.pairs + (s * cuts.channels + c) * size, table.singles + c * size
        far, near = singles[s], table.total[c] - singles[s]
        if cuts.counted and c == cuts.channels - 1:
            for t in range(s):
                leaves[t] += 0 if both[t] > least else -INFINITY
                leaves[size + t] += 0 if far - both[t] > least else -INFINITY
            for t in range(s):
                leaves[2 * size + t] += 0 if singles[t] - both[t] > least else -INFINITY
                leaves[3 * size + t] += 0 if near - (singles[t] - both[t]) > least else -INFINITY
            break
        for t in range(s):
            leaves[t] = larger(leaves[t], both[t])
            leaves[size + t] = larger(leaves[size + t], far - both[t])
        for t in range(s):
            leaves[2 * size + t] = larger(leaves[2 * size + t], singles[t] - both[t])
            leaves[3 * size + t] = larger(leaves[3 * size + t], near - (singles[t] - both[t]))


cdef inline double largest_sum(const double* a, const double* b, Py_ssize_t count,
                               double start) noexcept nogil:
    """Two running maxima, so that each need not wait for the other."""
    cdef Py_ssize_t t
    cdef double even = start, odd = a[count - 1] + b[count - 1] if count else start
    for t in range(count // 2):
        even = larger(a[2 * t] + b[2 * t], even)
        odd = larger(a[2 * t + 1] + b[2 * t + 1], odd)
    return larger(even, odd)


cdef void split_sides(const Cuts* cuts, const Table* table, Shallow* tree,
                      double* work) noexcept nogil:
    """Find the best cut on each side of the tree's root."""
    cdef Py_ssize_t t, c, s = tree.root, size = cuts.size, channels = cuts.channels
    cdef double* singles = work + 6 * size
    cdef double* total = singles + channels * size
    cdef double reward
    for c in range(channels):
        total[c] = table.singles[c * size + s]
        for t in range(size):
            singles[c * size + t] = table.pairs[(max(s, t) * channels + c) * size + min(s, t)]
    tree.far = best_cut(cuts, singles, total, work, &reward)
    for c in range(channels):
        total[c] = table.total[c] - total[c]
    for t in range(channels * size):
        singles[t] = table.singles[t] - singles[t]
    tree.near = best_cut(cuts, singles, total, work, &reward)


cdef Shallow best_shallow(const Cuts* cuts, const Table* table, double* work) noexcept nogil:
    cdef Py_ssize_t s, t, size = cuts.size
    cdef double* far = work  # the best reward on each side of each root
    cdef double* near = work + size
    cdef double* leaves = work + 2 * size
    cdef Shallow best = Shallow(0, -1, -1, -1)
    best.root = best_cut(cuts, table.singles, table.total, work, &best.reward)
    for s in range(size):
        score_cells(cuts, table, s, leaves)
        far[s] = largest_sum(leaves, leaves + size, s, far[s])
        near[s] = largest_sum(leaves + 2 * size, leaves + 3 * size, s, near[s])
        for t in range(s):
            far[t] = larger(far[t], leaves[t] + leaves[2 * size + t])
        for t in range(s):
            near[t] = larger(near[t], leaves[size + t] + leaves[3 * size + t])
    for s in range(size):
        if far[s] + near[s] > best.reward + cuts.tolerance:
            best.reward, best.root = far[s] + near[s], s
    if best.root >= 0:
        split_sides(cuts, table, &best, work)
    return best
