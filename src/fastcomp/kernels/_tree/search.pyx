"""The best tree of depth one, two or three. Its twin in reference/ is the readable account.

At depth three the root's threshold moves inwards along a column, and each patient whom it passes is
added to the far side's table. The near side's table is the whole one less that.
"""

from cython.parallel cimport prange, threadid
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t

from fastcomp.kernels._core.machine cimport (
    Arena, check_stop, copy, doubles, fill, indices, release, take,
)
from fastcomp.kernels._tree.cuts cimport BoundCuts, Cuts
from fastcomp.kernels._tree.pairs cimport (
    Shallow, Table, accumulate, add_patient, best_cut, best_shallow, make_table, subtract,
    work_size,
)

# The patients in each cut's own bin.
cdef struct Members:
    ptrdiff_t* starts  # (cuts + 1)
    ptrdiff_t* patients

# What one thread keeps from run to run.
cdef struct Workspace:
    Arena arena
    Table table
    double* cells
    double* total
    double* work


cdef Py_ssize_t best_stump(Arena* arena, const Cuts* cuts) except -2 nogil:
    cdef Py_ssize_t i, entry, c, s, size = cuts.size, channels = cuts.channels
    cdef double* singles = doubles(arena, channels * size)
    cdef double reward
    for i in range(cuts.n):
        for entry in range(cuts.row_starts[i], cuts.row_starts[i + 1]):
            for c in range(channels):
                singles[c * size + cuts.entries[entry]] += cuts.rewards[i * channels + c]
    for c in range(channels):
        for s in range(size):
            if not cuts.starts_run[s]:
                singles[c * size + s] += singles[c * size + s - 1]
    return best_cut(cuts, singles, cuts.total, doubles(arena, 2 * size), &reward)


cdef int sum_everyone(Arena* arena, const Cuts* cuts, Table* table) except -1 nogil:
    cdef double* cells = doubles(arena, cuts.size * cuts.size * cuts.channels)
    cdef Py_ssize_t i
    make_table(arena, table, cuts)
    for i in range(cuts.n):
        check_stop(cuts.stop)
        add_patient(cuts, i, cells, table.total)
    accumulate(cuts, cells, table)
    return 0


cdef int list_members(Arena* arena, const Cuts* cuts, Members* members) except -1 nogil:
    cdef Py_ssize_t i, entry, s, entries = cuts.row_starts[cuts.n]
    cdef ptrdiff_t* filled = indices(arena, cuts.size)
    members.starts, members.patients = indices(arena, cuts.size + 1), indices(arena, entries)
    for entry in range(entries):
        members.starts[cuts.entries[entry] + 1] += 1
    for s in range(cuts.size):
        members.starts[s + 1] += members.starts[s]
    for i in range(cuts.n):
        for entry in range(cuts.row_starts[i], cuts.row_starts[i + 1]):
            s = cuts.entries[entry]
            members.patients[members.starts[s] + filled[s]] = i
            filled[s] += 1
    return 0


cdef int try_run(const Cuts* cuts, const Members* members, const Table* whole, Py_ssize_t first,
                 Workspace* own, Shallow* sides) except -1 nogil:
    """For each root in the run that starts at `first`, write the best far and near subtrees."""
    cdef Py_ssize_t root, place
    if own.cells == NULL:  # by the thread that will use it, and once, for fresh pages are slow
        make_table(&own.arena, &own.table, cuts)
        own.cells = doubles(&own.arena, cuts.size * cuts.size * cuts.channels)
        own.total = doubles(&own.arena, cuts.channels)
        own.work = doubles(&own.arena, work_size(cuts))
    fill(own.cells, 0, cuts.size * cuts.size * cuts.channels)
    fill(own.total, 0, cuts.channels)
    for root in range(first, cuts.size):
        if root > first and cuts.starts_run[root]:
            break
        for place in range(members.starts[root], members.starts[root + 1]):
            check_stop(cuts.stop)
            add_patient(cuts, members.patients[place], own.cells, own.total)
        accumulate(cuts, own.cells, &own.table)
        copy(own.table.total, own.total, cuts.channels)
        sides[2 * root] = best_shallow(cuts, &own.table, own.work)
        subtract(cuts, whole, &own.table)
        sides[2 * root + 1] = best_shallow(cuts, &own.table, own.work)
    return 0


cdef inline Py_ssize_t far_child(const Cuts* cuts, Py_ssize_t node, Py_ssize_t cut) noexcept nogil:
    """The near child is 4 * node + 3 less this."""
    return 2 * node + 2 - cuts.far_is_left[cut]


cdef void write_cut(const Cuts* cuts, int64_t* splits, Py_ssize_t node,
                    Py_ssize_t cut) noexcept nogil:
    if cut >= 0:
        splits[2 * node], splits[2 * node + 1] = cuts.column[cut], cuts.edge[cut]


cdef void write_shallow(const Cuts* cuts, int64_t* splits, Py_ssize_t node,
                        Shallow tree) noexcept nogil:
    if tree.root >= 0:
        write_cut(cuts, splits, node, tree.root)
        write_cut(cuts, splits, far_child(cuts, node, tree.root), tree.far)
        write_cut(cuts, splits, 4 * node + 3 - far_child(cuts, node, tree.root), tree.near)


cdef int search_deep(Arena* arena, const Cuts* cuts, const Table* whole, Shallow shallow,
                     int64_t* splits, int n_threads) except -1 nogil:
    """Write the best tree of depth three, or `shallow` if none is better."""
    cdef Members members
    cdef Shallow* sides = <Shallow*>take(arena, 2 * cuts.size * sizeof(Shallow))
    cdef Workspace* workspaces = <Workspace*>take(arena, n_threads * sizeof(Workspace))
    cdef Py_ssize_t root, best = -1
    cdef double reward = shallow.reward
    list_members(arena, cuts, &members)
    try:
        for root in prange(cuts.size, num_threads=n_threads, schedule="dynamic"):
            if cuts.starts_run[root]:
                try_run(cuts, &members, whole, root, &workspaces[threadid()], sides)
    finally:
        for root in range(n_threads):
            release(&workspaces[root].arena)
    for root in range(cuts.size):
        if sides[2 * root].reward + sides[2 * root + 1].reward > reward + cuts.tolerance:
            best, reward = root, sides[2 * root].reward + sides[2 * root + 1].reward
    if best < 0:
        write_shallow(cuts, splits, 0, shallow)
        return 0
    write_cut(cuts, splits, 0, best)
    write_shallow(cuts, splits, far_child(cuts, 0, best), sides[2 * best])
    write_shallow(cuts, splits, 3 - far_child(cuts, 0, best), sides[2 * best + 1])
    return 0


def search(BoundCuts bound, int depth, int64_t[:, ::1] splits, int n_threads):
    """Write each splitting node's column and edge into `splits` (2 ** depth - 1, 2)."""
    cdef const Cuts* cuts = &bound.cuts
    cdef Arena arena
    cdef Table whole
    cdef Shallow shallow
    arena.last = NULL
    try:
        with nogil:
            if depth == 1:
                write_cut(cuts, &splits[0, 0], 0, best_stump(&arena, cuts))
            else:
                sum_everyone(&arena, cuts, &whole)
                shallow = best_shallow(cuts, &whole, doubles(&arena, work_size(cuts)))
                if depth == 2:
                    write_shallow(cuts, &splits[0, 0], 0, shallow)
                else:
                    search_deep(&arena, cuts, &whole, shallow, &splits[0, 0], n_threads)
    finally:
        release(&arena)
