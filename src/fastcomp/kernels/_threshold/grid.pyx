"""Algorithm 1: the best of a grid of constant weights."""

from cython.parallel cimport prange

from fastcomp.kernels._core.machine cimport Arena, check_stop, copy, doubles, release
from fastcomp.kernels._threshold.agreement cimport (
    Boundary, Scanner, commit, make_boundary, make_scanner, scan,
)
from fastcomp.kernels._threshold.candidates cimport Candidates, choose

cdef enum:
    GRID_BLOCK = 256


cdef int scan_block(const Boundary* boundary, Candidates* candidates,
                    Py_ssize_t first) except -1 nogil:
    """The sufficient statistics of a block of grid points, each updated from the one before."""
    cdef const Problem* problem = boundary.problem
    cdef Arena arena
    cdef Scanner scanner
    cdef Py_ssize_t j, p = problem.accuracy.p, agreeing = boundary.agreeing
    cdef double* statistic
    arena.last = NULL
    try:
        make_scanner(&arena, &scanner, boundary)
        for j in range(first, min(first + GRID_BLOCK, candidates.size)):
            check_stop(problem.stop)
            statistic = candidates.statistics + j * p
            copy(statistic, boundary.statistic if j == first else statistic - p, p)
            scan(&scanner, candidates.weights + j * problem.outcomes, statistic)
            commit(&scanner, candidates.weights + j * problem.outcomes)
            agreeing += scanner.gained
            candidates.scores[j] = problem.count_prior[agreeing]
    finally:
        release(&arena)
    return 0


cdef int search_grid(const Problem* problem, const double* grid, Py_ssize_t size, bint average,
                     int n_threads, Constant* out) except -1 nogil:
    """The best row of `grid` (size, K), or their posterior mean."""
    cdef Arena arena
    cdef Boundary boundary
    cdef Candidates candidates
    cdef Py_ssize_t first
    arena.last = NULL
    try:
        make_boundary(&arena, &boundary, problem, True)
        candidates = Candidates(size, doubles(&arena, size * problem.accuracy.p),
                                doubles(&arena, size), <double*>grid, NULL, NULL)
        for first in prange(0, size, GRID_BLOCK, num_threads=n_threads, schedule="dynamic"):
            scan_block(&boundary, &candidates, first)
        choose(&arena, problem, &candidates, average, 0, out)
    finally:
        release(&arena)
    return 0
