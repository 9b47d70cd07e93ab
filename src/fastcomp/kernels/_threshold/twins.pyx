"""Merge patients who have the same arm, contrasts and utility covariates, and so flip together.

Where the covariates are few and discrete, as in the paper's case study, most patients have twins.
"""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

from fastcomp.kernels._core.machine cimport doubles, indices, release, scramble, take
from fastcomp.kernels._threshold.problem cimport Problem


cdef inline uint64_t add_to_hash(uint64_t key, const double* values,
                                 Py_ssize_t count) noexcept nogil:
    cdef uint64_t bits
    cdef Py_ssize_t j
    for j in range(count):
        memcpy(&bits, values + j, sizeof(double))
        key = scramble(key ^ bits)
    return key


cdef inline bint same_rows(const double* matrix, Py_ssize_t columns, Py_ssize_t i,
                           Py_ssize_t other) noexcept nogil:
    return memcmp(matrix + i * columns, matrix + other * columns, columns * sizeof(double)) == 0


cdef inline bint are_twins(const Problem* problem, Py_ssize_t i, Py_ssize_t other) noexcept nogil:
    return (problem.treated[i] == problem.treated[other]
            and same_rows(problem.contrasts, problem.outcomes, i, other)
            and same_rows(problem.utility, problem.d, i, other))


cdef Py_ssize_t number_twins(Arena* arena, const Boundary* boundary, Py_ssize_t most,
                             ptrdiff_t* firsts, ptrdiff_t* sets) except -1 nogil:
    """Write each set's first patient and each patient's set, and count the sets. It gives up, with
    a count of zero, if there are more than `most`."""
    cdef const Problem* problem = boundary.problem
    cdef Py_ssize_t place, i, slot, count = 0, slots = 2 * most + 1
    cdef ptrdiff_t* table = indices(arena, slots)  # a set's number plus one, or zero
    cdef uint64_t key
    for place in range(boundary.size):
        i = boundary.patients[place]
        key = add_to_hash(problem.treated[i], problem.contrasts + i * problem.outcomes,
                          problem.outcomes)
        slot = add_to_hash(key, problem.utility + i * problem.d, problem.d) % <uint64_t>slots
        while table[slot] and not are_twins(problem, i, firsts[table[slot] - 1]):
            slot = (slot + 1) % slots
        if not table[slot]:
            if count == most:
                return 0
            firsts[count] = i
            count += 1
            table[slot] = count
        sets[place] = table[slot] - 1
    return count


cdef int merge_twins(Arena* arena, Boundary* boundary) except -1 nogil:
    """Leave one patient of each set in the boundary, if that at least halves it. Otherwise the
    copy of their rows would cost more than it saves."""
    cdef const double* design = boundary.problem.accuracy.design
    cdef Py_ssize_t place, j, count, p = boundary.problem.accuracy.p, most = boundary.size // 2
    cdef Arena scratch
    cdef ptrdiff_t* firsts
    cdef ptrdiff_t* sets
    cdef double* rows
    boundary.rows, boundary.twins = design, NULL
    scratch.last = NULL
    try:
        firsts, sets = indices(&scratch, most), indices(&scratch, boundary.size)
        count = number_twins(&scratch, boundary, most, firsts, sets)
        if count == 0:
            return 0
        rows = doubles(arena, count * p)
        boundary.twins = <Py_ssize_t*>take(arena, count * sizeof(Py_ssize_t))
        for place in range(boundary.size):
            boundary.twins[sets[place]] += 1
            for j in range(p):
                rows[sets[place] * p + j] += design[boundary.patients[place] * p + j]
        memcpy(boundary.patients, firsts, count * sizeof(ptrdiff_t))
        boundary.rows, boundary.size = rows, count
    finally:
        release(&scratch)
    return 0
