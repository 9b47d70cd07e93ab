"""Maximise the conditional logit's likelihood. Its twin in reference/ is the readable account.

Patients are summed in chunks whose bounds depend on n alone, so threads never change the answer.
"""

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt

from fastcomp.kernels._core.linalg cimport cholesky, quadratic, solve_with_factor
from fastcomp.kernels._core.machine cimport check_stop, copy, doubles, fill, inner, release, take
from fastcomp.kernels._logit.choices cimport BoundChoices, make_totals, make_workspace, sum_tiles

from fastcomp._runtime import constants

cdef double CONVERGED = constants.CONVERGED
cdef double FLOOR = constants.FLOOR
cdef double GAUSS_NEWTON_SETTLED = constants.GAUSS_NEWTON_SETTLED
cdef double LONGEST_STEP = constants.LONGEST_STEP
cdef Py_ssize_t MAX_ITERATIONS = constants.MAX_ITERATIONS
cdef double NEARLY_SETTLED = constants.NEARLY_SETTLED
cdef double NEWTON_SETTLED = constants.NEWTON_SETTLED
cdef double SEPARATED = constants.SEPARATED
cdef double SPANNED_CHOICE_TERM = constants.SPANNED_CHOICE_TERM
# Over the root of n. The last step leaves an error in utility of about its own mean square, and a
# standard error is at least 2 over that root.
cdef double ROUGHLY_SETTLED = 4e-3
cdef double ROUGH_DECREMENT = 1e-2
cdef double PILOT_SETTLED = 3e-2
cdef enum:
    CHUNK_TILES = 128  # at least
    MOST_CHUNKS = 32
    CHUNK_NUMBERS = 4000000  # in all chunks' information matrices together
    PILOT_STRIDE = 8
    PILOT_TILES = 8  # at least, and one for each coefficient


cdef void set_prior(const Choices* choices, const double* ridge, double* prior) noexcept nogil:
    """Write LogitProblem.precision."""
    cdef Py_ssize_t j, other, size = choices.size
    for j in range(size):
        prior[j * size + j] = ridge[j]
    if choices.d:
        for j in range(1, choices.leading):
            for other in range(1, choices.leading):
                if (j - 1) % choices.d == (other - 1) % choices.d:
                    prior[j * size + other] = 2 * ridge[j] * ((j == other) - 1.0 / choices.outcomes)


cdef int make_ascent(Arena* arena, Ascent* ascent, const Choices* choices, const double* ridge,
                     const double* centre, int n_threads) except -1 nogil:
    """At beta = 0."""
    cdef Py_ssize_t chunk, size = choices.size
    ascent.choices, ascent.n_threads, ascent.stride = choices, n_threads, 1
    ascent.chunks = max(1, min(choices.tiles // CHUNK_TILES, <Py_ssize_t>MOST_CHUNKS,
                               CHUNK_NUMBERS // (size * size * choices.others)))
    ascent.workspaces = <Workspace*>take(arena, ascent.chunks * sizeof(Workspace))
    for chunk in range(ascent.chunks):
        make_workspace(arena, &ascent.workspaces[chunk], choices)
    make_totals(arena, &ascent.totals, size)
    ascent.beta, ascent.origin = doubles(arena, size), doubles(arena, size)
    ascent.step, ascent.gradient = doubles(arena, size), doubles(arena, size)
    ascent.gram, ascent.floor = doubles(arena, size * size), doubles(arena, size * size)
    ascent.hessian, ascent.root = doubles(arena, size * size), doubles(arena, size * size)
    ascent.prior, ascent.centre = doubles(arena, size * size), centre
    ascent.gap = doubles(arena, size)
    set_prior(choices, ridge, ascent.prior)
    ascent.usable = <unsigned char*>take(arena, size)
    ascent.free = <unsigned char*>take(arena, size)
    return 0


cdef int evaluate(Ascent* ascent) except -1 nogil:
    """One pass at beta. A pass over some of the tiles is scaled up to stand for all."""
    cdef Py_ssize_t chunk, j, tiles = ascent.choices.tiles, size = ascent.choices.size
    cdef Totals* part
    for chunk in prange(ascent.chunks, num_threads=ascent.n_threads, schedule="dynamic"):
        sum_tiles(ascent.choices, ascent.beta, tiles * chunk // ascent.chunks,
                  tiles * (chunk + 1) // ascent.chunks, ascent.stride, &ascent.workspaces[chunk])
    ascent.totals.loglik = 0
    fill(ascent.totals.gradient, 0, size)
    fill(ascent.totals.information, 0, size * size)
    for chunk in range(ascent.chunks):
        part = &ascent.workspaces[chunk].totals
        ascent.totals.loglik += ascent.stride * part.loglik
        for j in range(size):
            ascent.totals.gradient[j] += ascent.stride * part.gradient[j]
        for j in range(size * size):
            ascent.totals.information[j] += ascent.stride * part.information[j]
    return 0


cdef int set_floor(Ascent* ascent, bint at_zero) except -1 nogil:
    """From a pass at zero, or at beta as it is: the penalty that keeps beta finite, and which
    coefficients the data can tell apart."""
    cdef Py_ssize_t j, size = ascent.choices.size
    if at_zero:
        fill(ascent.beta, 0, size)
    evaluate(ascent)
    for j in range(size * size):
        ascent.gram[j] = 4 * ascent.totals.information[j]
        ascent.root[j] = ascent.gram[j] + ascent.prior[j]
        ascent.floor[j] = FLOOR * ascent.gram[j]
    for j in range(size):
        if j < ascent.choices.bounded:  # collinear attributes still differ in what bounds allow
            ascent.floor[j * size + j] *= 2
            ascent.root[j * size + j] += ascent.floor[j * size + j]
    cholesky(ascent.root, size, SPANNED_CHOICE_TERM, True, ascent.choices.stop)
    for j in range(size):
        ascent.usable[j] = ascent.root[j * size + j] > 0
    return 0


cdef void set_gap(const Ascent* ascent) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(ascent.choices.size):
        ascent.gap[j] = ascent.beta[j] - ascent.centre[j]


cdef double objective(const Ascent* ascent) noexcept nogil:
    cdef Py_ssize_t size = ascent.choices.size
    set_gap(ascent)
    return ascent.totals.loglik - 0.5 * (quadratic(ascent.floor, ascent.beta, size)
                                         + quadratic(ascent.prior, ascent.gap, size))


cdef void solve_free(Ascent* ascent, double* vector) noexcept nogil:
    """Solve with the Hessian in the free coefficients; the rest get zero."""
    cdef Py_ssize_t j, k, size = ascent.choices.size
    for j in range(size):
        vector[j] *= ascent.free[j]
        for k in range(j + 1):
            ascent.root[j * size + k] = (ascent.hessian[j * size + k]
                                         if ascent.free[j] and ascent.free[k] else j == k)
    cholesky(ascent.root, size, 1e-15, False, ascent.choices.stop)
    solve_with_factor(ascent.root, size, vector)


cdef double bounded_step(Ascent* ascent) noexcept nogil:
    """Newton's step in the coefficients that are not pressed against zero. Returns the squared
    decrement."""
    cdef Py_ssize_t j, size = ascent.choices.size, bounded = ascent.choices.bounded
    cdef bint pressed = True
    for j in range(size * size):
        ascent.hessian[j] = ascent.totals.information[j] + ascent.floor[j] + ascent.prior[j]
    set_gap(ascent)
    for j in range(size):
        ascent.gradient[j] = (ascent.totals.gradient[j]
                              - inner(ascent.floor + j * size, ascent.beta, size)
                              - inner(ascent.prior + j * size, ascent.gap, size))
        ascent.free[j] = ascent.usable[j] and not (
            j < bounded and ascent.beta[j] <= 0 and ascent.gradient[j] <= 0)
    while pressed:
        copy(ascent.step, ascent.gradient, size)
        solve_free(ascent, ascent.step)
        pressed = False
        for j in range(bounded):
            if ascent.beta[j] <= 0 and ascent.step[j] < 0:
                ascent.free[j], pressed = False, True
    return inner(ascent.gradient, ascent.step, size)


cdef double reach(const Ascent* ascent) noexcept nogil:
    """The step's mean square change in utility, and in the log-odds of the weights."""
    cdef const Choices* choices = ascent.choices
    cdef double total = fabs(quadratic(ascent.gram, ascent.step, choices.size))
    return total / choices.total_weight + (
        inner(ascent.step + 1, ascent.step + 1, choices.leading - 1) if choices.d else 0)


cdef int line_search(Ascent* ascent) except -1 nogil:
    """Move along the step, no further than the first bound, halving until the objective rises."""
    cdef const Choices* choices = ascent.choices
    cdef Py_ssize_t j, _halving, size = choices.size
    cdef double length, before = objective(ascent), total = choices.total_weight
    length = LONGEST_STEP + sqrt(fabs(quadratic(ascent.gram, ascent.beta, size)) / total)
    length = min(1.0, length / sqrt(reach(ascent) + 1e-300))
    for j in range(choices.bounded):
        if ascent.step[j] < 0:
            length = min(length, -ascent.beta[j] / ascent.step[j])
    copy(ascent.origin, ascent.beta, size)
    for _halving in range(40):
        for j in range(size):
            ascent.beta[j] = ascent.origin[j] + length * ascent.step[j]
            if j < choices.bounded and ascent.beta[j] < 1e-12 * ascent.origin[j]:
                ascent.beta[j] = 0
        evaluate(ascent)
        if objective(ascent) >= before - 1e-12 * (total / choices.n + fabs(before)):
            break
        length *= 0.5
    fill(ascent.step, 0, size)
    return 0


cdef double tolerance(const Choices* choices) noexcept nogil:
    if choices.rough:
        return ROUGHLY_SETTLED / sqrt(choices.n)
    return GAUSS_NEWTON_SETTLED if choices.d else NEWTON_SETTLED


cdef int climb(Ascent* ascent, bint evaluated, double settled) except -1 nogil:
    """From beta to the maximum. `evaluated` says that the totals are already beta's."""
    cdef const Choices* choices = ascent.choices
    cdef Py_ssize_t j, _iteration, size = choices.size
    cdef double decrement = 0, unit = choices.total_weight / choices.n
    cdef bint wary = choices.rough and choices.h > 1  # a rare level's step is lost in the mean
    if not evaluated:
        for j in range(size):
            ascent.beta[j] *= ascent.usable[j]
        evaluate(ascent)
    for _iteration in range(MAX_ITERATIONS):
        check_stop(choices.stop)
        decrement = bounded_step(ascent)
        if decrement < unit * CONVERGED or (
                reach(ascent) < settled and (decrement < unit * ROUGH_DECREMENT or not wary)):
            ascent.converged = True
            break
        line_search(ascent)
        ascent.converged = decrement < unit * NEARLY_SETTLED
    for j in range(size):
        if j < choices.bounded:
            ascent.step[j] = max(ascent.step[j], -ascent.beta[j])
        ascent.beta[j] += ascent.step[j]
    ascent.totals.loglik = min(0.0, ascent.totals.loglik
                               + inner(ascent.totals.gradient, ascent.step, size)
                               - 0.5 * quadratic(ascent.totals.information, ascent.step, size))
    # Under separation only the floor holds beta back, so lifting it would move the fit.
    for j in range(size):
        ascent.step[j] = inner(ascent.floor + j * size, ascent.beta, size)
    solve_free(ascent, ascent.step)
    ascent.separated = quadratic(ascent.gram, ascent.step, size) > SEPARATED * unit
    return 0


cdef int climb_from(Ascent* ascent, const double* start) except -1 nogil:
    """A rough fit saves the pass at zero, and takes its floor from the start."""
    cdef const Choices* choices = ascent.choices
    if not choices.rough:
        set_floor(ascent, True)
    copy(ascent.beta, start, choices.size)
    if choices.rough:
        set_floor(ascent, False)
    return climb(ascent, choices.rough and all_usable(ascent), tolerance(choices))


cdef inline bint all_usable(const Ascent* ascent) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(ascent.choices.size):
        if not ascent.usable[j]:
            return False
    return True


cdef bint pilot(Ascent* ascent) except -1 nogil:
    """Fit an eighth of the patients, which saves passes over all. Says whether that is a sound
    start: it is not if they are separated, or leave a coefficient undetermined."""
    cdef Py_ssize_t size = ascent.choices.size
    cdef bint sound
    if ascent.choices.d or ascent.choices.tiles < PILOT_STRIDE * max(<Py_ssize_t>PILOT_TILES, size):
        return False
    ascent.stride = PILOT_STRIDE
    set_floor(ascent, True)
    sound = all_usable(ascent)
    if sound:
        climb(ascent, True, PILOT_SETTLED)
    ascent.stride = 1
    return sound and not ascent.separated


def fit(BoundChoices bound, const double[::1] ridge, const double[::1] centre,
        const double[::1] start, double[::1] beta, double[:, ::1] information, int n_threads):
    """Fill in `beta` and the penalised information. Returns the log-likelihood, and whether the
    fit is separated and converged."""
    cdef Arena arena
    cdef Ascent ascent
    cdef Py_ssize_t size = beta.shape[0]
    cdef bint warm = start is not None
    arena.last = NULL
    try:
        with nogil:
            make_ascent(&arena, &ascent, &bound.choices, &ridge[0], &centre[0], n_threads)
            if warm:
                climb_from(&ascent, &start[0])
            else:
                set_floor(&ascent, not pilot(&ascent))
                climb(&ascent, True, tolerance(&bound.choices))
            copy(&beta[0], ascent.beta, size)
            copy(&information[0, 0], ascent.hessian, size * size)
    finally:
        release(&arena)
    return ascent.totals.loglik, ascent.separated, ascent.converged
