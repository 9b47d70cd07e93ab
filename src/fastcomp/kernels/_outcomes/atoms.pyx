"""Score every atom of every variable. Its twin in reference/ is the readable account.

An atom is zero on one side of its knot, so running sums of the bins from each end give them all.
"""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t, uint8_t

from fastcomp.kernels._core.machine cimport Arena, doubles, fill, inner, release

from fastcomp._runtime import constants, tolerances

cdef double CURVE_TIE = constants.CURVE_TIE
cdef double SPANNED_CURVE = constants.SPANNED_CURVE
cdef double TINY = tolerances.TINY

# One variable's bin sums, and the arms to add them over.
cdef struct Variable:
    const double* sums  # (bins, arms, n_powers, width)
    const double* knots
    const double* in_set  # (arms)
    Py_ssize_t n_knots, n_arms, n_powers, width


cdef inline Variable variable_of(const double* sums, const double* knots, Py_ssize_t n_bins,
                                 const double* in_set, Py_ssize_t n_arms, Py_ssize_t n_powers,
                                 Py_ssize_t width) noexcept nogil:
    return Variable(sums, knots, in_set, n_bins - 1, n_arms, n_powers, width)


cdef inline void add_bin(const Variable* variable, Py_ssize_t rank,
                         double* running) noexcept nogil:
    cdef Py_ssize_t arm, j, size = variable.n_powers * variable.width
    cdef const double* cell
    for arm in range(variable.n_arms):
        if variable.in_set[arm]:
            cell = variable.sums + (rank * variable.n_arms + arm) * size
            for j in range(size):
                running[j] += cell[j]


cdef inline void write_hinge(const Variable* variable, const double* running, double knot,
                             double sign, double* out) noexcept nogil:
    """Write the sums of sign * (x - knot), or of its square if there are three powers."""
    cdef Py_ssize_t j, width = variable.width
    if variable.n_powers == 2:
        for j in range(width):
            out[j] = sign * (running[width + j] - knot * running[j])
    else:
        for j in range(width):
            out[j] = running[2 * width + j] - knot * (2 * running[width + j] - knot * running[j])


cdef void atom_sums(Variable variable, double* running, double* out) noexcept nogil:
    """Write each atom's sums (atoms, width), in the order of `Bins.atoms`.

    `running` (n_powers, width) ends as the sums over all the bins.
    """
    cdef Py_ssize_t side, step, j, knot, n_knots = variable.n_knots, width = variable.width
    cdef double* steps
    cdef double* hinges
    for side in range(2):  # above a knot, and then below it
        steps = out + side * n_knots * width
        hinges = out + ((2 + side) * n_knots + 1) * width
        fill(running, 0, variable.n_powers * width)
        for step in range(n_knots):
            knot = step if side else n_knots - 1 - step
            add_bin(&variable, knot if side else knot + 1, running)
            for j in range(width):
                steps[step * width + j] = running[j]
            write_hinge(&variable, running, variable.knots[knot], -1 if side else 1,
                        hinges + step * width)
    add_bin(&variable, n_knots, running)
    write_hinge(&variable, running, 0, 1, out + 2 * n_knots * width)


cdef inline Py_ssize_t count_atoms(Py_ssize_t n_bins, bint two_valued) noexcept nogil:
    return 2 if two_valued else 4 * (n_bins - 1) + 1


def sum_squares(source, const double[:, :, :, ::1] sums, const double[:, ::1] arm_sets,
                double[:, :, ::1] squares, int n_threads):
    """Fill `squares`, which starts at zero."""
    cdef const double[:, ::1] knots = source.knots
    cdef const int64_t[::1] starts = source.starts
    cdef const uint8_t[::1] two_valued = source.two_valued.view("uint8")
    cdef Py_ssize_t v, s, atom, n_bins, width = sums.shape[3]
    cdef Py_ssize_t room = (squares.shape[2] + 2) * width
    cdef Arena arena
    cdef double* scratch
    cdef double* running
    cdef double* products
    arena.last = NULL
    try:
        with nogil:
            scratch = doubles(&arena, n_threads * room)
            for v in prange(squares.shape[0], num_threads=n_threads, schedule="dynamic"):
                running = scratch + threadid() * room
                products = running + 2 * width
                n_bins = starts[v + 1] - starts[v]
                for s in range(arm_sets.shape[0]):
                    atom_sums(variable_of(&sums[starts[v], 0, 0, 0], &knots[v, 0], n_bins,
                                          &arm_sets[s, 0], arm_sets.shape[1], 2, width),
                              running, products)
                    for atom in range(count_atoms(n_bins, two_valued[v])):
                        squares[v, s, atom] = inner(products + atom * width,
                                                    products + atom * width, width)
    finally:
        release(&arena)


cdef void keep_best(Py_ssize_t n_atoms, Py_ssize_t width, const double* scores,
                    const double* variances, const double* totals, const double* explained,
                    double* statistics, int64_t* atoms) noexcept nogil:
    """Write each parent's best statistic and atom. `totals` are the parents' own variances."""
    cdef Py_ssize_t atom, j
    cdef double square, variance, used
    for atom in range(n_atoms):
        used = 0 if explained == NULL else explained[atom]
        for j in range(width):
            square = scores[atom * width + j] * scores[atom * width + j]
            variance = variances[atom * width + j]
            variance = max(variance - used, 0.0) + SPANNED_CURVE * (variance + totals[j]) + TINY
            if square > variance * statistics[j] * (1 + CURVE_TIE):
                statistics[j] = square / variance
                atoms[j] = atom


def find_best(source, const double[:, :, :, ::1] scores, const double[:, :, :, ::1] variances,
              const double[:, :, ::1] explained, const double[:, ::1] arm_sets,
              double[:, :, ::1] statistics, int64_t[:, :, ::1] atoms, int n_threads):
    """Fill the arrays of a BestAtoms, which start at zero. `explained` may be None."""
    cdef const double[:, ::1] knots = source.knots
    cdef const int64_t[::1] starts = source.starts
    cdef const uint8_t[::1] two_valued = source.two_valued.view("uint8")
    cdef Py_ssize_t v, s, n_bins, n_arms = arm_sets.shape[1], width = scores.shape[3]
    cdef Py_ssize_t size = source.most_atoms * width
    cdef Py_ssize_t room = 2 * size + 3 * width
    cdef bint exact = explained is not None
    cdef Arena arena
    cdef double* scratch
    cdef double* running
    cdef double* own_scores
    cdef double* own_variances
    arena.last = NULL
    try:
        with nogil:
            scratch = doubles(&arena, n_threads * room)
            for v in prange(atoms.shape[0], num_threads=n_threads, schedule="dynamic"):
                running = scratch + threadid() * room
                own_scores = running + 3 * width
                own_variances = own_scores + size
                n_bins = starts[v + 1] - starts[v]
                for s in range(arm_sets.shape[0]):
                    atom_sums(variable_of(&scores[starts[v], 0, 0, 0], &knots[v, 0], n_bins,
                                          &arm_sets[s, 0], n_arms, 2, width),
                              running, own_scores)
                    atom_sums(variable_of(&variances[starts[v], 0, 0, 0], &knots[v, 0], n_bins,
                                          &arm_sets[s, 0], n_arms, 3, width),
                              running, own_variances)
                    keep_best(count_atoms(n_bins, two_valued[v]), width, own_scores,
                              own_variances, running, &explained[v, s, 0] if exact else NULL,
                              &statistics[v, s, 0], &atoms[v, s, 0])
    finally:
        release(&arena)
