"""Draw a cohort, and fit least squares to it. fastcomp._choice.threshold.simulation is the readable
account."""

from libc.math cimport fabs

from fastcomp.kernels._core.linalg cimport Sums, cross_products, drain, make_sums, pack
from fastcomp.kernels._core.machine cimport (
    TILE, address, check_stop, copy, count_tiles, doubles, fill, take,
)
from fastcomp.kernels._core.random cimport random_standard_uniform
from fastcomp.kernels._outcomes.least_squares cimport Regression, make_regression, solve

from fastcomp._runtime import constants

cdef double ZERO_CONTRAST = constants.ZERO_CONTRAST

# Patients who received their less likely arm, gathered into one tile.
cdef struct Exceptions:
    double* tile
    double changes[TILE]  # in the code of each one's arm
    Py_ssize_t size
    Sums sums


cdef inline bint likelier_arm(const Simulator* simulator, Py_ssize_t i) noexcept nogil:
    return simulator.propensity[i] > 0.5


cdef int make_simulator(Arena* arena, Simulator* simulator, object source,
                        const int* stop) except -1:
    """It points into `source`, which the caller keeps alive."""
    cdef const double[:, ::1] basis = source.basis
    cdef Py_ssize_t i, n = basis.shape[0], q = basis.shape[1]
    cdef double* codes
    cdef Sums sums
    simulator.n, simulator.outcomes, simulator.stop = n, len(source.scales), stop
    simulator.propensity, simulator.means = address(source.propensity), address(source.means)
    simulator.residuals, simulator.levels = address(source.residuals), address(source.levels)
    simulator.coupling = address(source.coupling)
    with nogil:
        pack(arena, &simulator.basis, &basis[0, 0], n, q)
        make_sums(arena, &sums, q)
        simulator.totals, simulator.grams = doubles(arena, q), doubles(arena, 2 * q * q)
        codes = doubles(arena, simulator.basis.padded)
        fill(codes, 1, n)
        cross_products(&simulator.basis, &sums, codes, codes, simulator.totals, simulator.grams,
                       stop)
        for i in range(n):
            codes[i] = 2 * likelier_arm(simulator, i) - 1
        cross_products(&simulator.basis, &sums, codes, codes, doubles(arena, q),
                       simulator.grams + q * q, stop)
    return 0


cdef void draw_outcome(const Simulator* simulator, Py_ssize_t k, const unsigned char* treated,
                       const signed char* signs, bitgen_t* stream, double* outcomes) noexcept nogil:
    """Write outcome k. The binary outcomes that it leans on must have been drawn."""
    cdef Py_ssize_t i, other, size = simulator.outcomes, stride = simulator.basis.padded
    cdef const double* levels = simulator.levels + 2 * k
    cdef const double* means = simulator.means
    cdef double* own = outcomes + k * stride
    cdef double slope, low = levels[0], gap = levels[1] - levels[0]
    for i in range(simulator.n):
        own[i] = means[(2 * i + treated[i]) * size + k]
    for other in range(size):
        slope = simulator.coupling[other * size + k]
        for i in range(simulator.n if slope != 0 else 0):
            own[i] += slope * (outcomes[other * stride + i]
                               - means[(2 * i + treated[i]) * size + other])
    if gap > 0:
        for i in range(simulator.n):
            own[i] = levels[low + gap * random_standard_uniform(stream) < own[i]]
    else:
        for i in range(simulator.n):
            own[i] += signs[i] * simulator.residuals[(2 * i + treated[i]) * size + k]


cdef int simulate(Arena* arena, const Simulator* simulator, bitgen_t* stream,
                  unsigned char* treated, double* outcomes) except -1 nogil:
    """New arms, and new outcomes (K, padded n)."""
    cdef signed char* signs = <signed char*>take(arena, simulator.n)
    cdef const double* levels = simulator.levels
    cdef Py_ssize_t i, k
    for i in range(simulator.n):
        treated[i] = random_standard_uniform(stream) < simulator.propensity[i]
    for i in range(simulator.n):
        signs[i] = 2 * (random_standard_uniform(stream) < 0.5) - 1
    for k in range(simulator.outcomes):  # binary outcomes first, for the others lean on them
        if levels[2 * k] < levels[2 * k + 1]:
            draw_outcome(simulator, k, treated, signs, stream, outcomes)
    for k in range(simulator.outcomes):
        if not levels[2 * k] < levels[2 * k + 1]:
            draw_outcome(simulator, k, treated, signs, stream, outcomes)
    return 0


cdef void add_exceptions(const Tiles* basis, Exceptions* exceptions) noexcept nogil:
    """Add those who were gathered to the running sums, and empty the tile."""
    cdef Sums* sums = &exceptions.sums
    fill(exceptions.changes + exceptions.size, 0, TILE - exceptions.size)
    basis.ops.gram(exceptions.tile, TILE, basis.columns, exceptions.changes, exceptions.changes,
                   sums.scratch, sums.vector, sums.matrix)
    exceptions.size = 0


cdef void gather_exceptions(const Simulator* simulator, const unsigned char* treated,
                            Py_ssize_t first, Exceptions* exceptions) noexcept nogil:
    """From the tile that starts at patient `first`."""
    cdef Py_ssize_t i, j, place, count = 0, q = simulator.basis.columns
    cdef const double* tile = simulator.basis.data + first * q
    cdef Py_ssize_t rows[TILE]
    for i in range(min(<Py_ssize_t>TILE, simulator.n - first)):
        rows[count] = i
        count += treated[first + i] != likelier_arm(simulator, first + i)
    for place in range(count):
        i = rows[place]
        for j in range(q):
            exceptions.tile[j * TILE + exceptions.size] = tile[j * TILE + i]
        exceptions.changes[exceptions.size] = 4 * treated[first + i] - 2
        exceptions.size += 1
        if exceptions.size == TILE:
            add_exceptions(&simulator.basis, exceptions)


cdef int sum_cohort(Arena* arena, const Simulator* simulator, const unsigned char* treated,
                    Regression* fit) except -1 nogil:
    """Fill in the regression's sums, in one pass. Only exceptions change the Gram matrix."""
    cdef const Tiles* basis = &simulator.basis
    cdef Py_ssize_t tile, first, rows, i, k, q = basis.columns, size = simulator.outcomes
    cdef double* products = doubles(arena, 2 * size * 4 * q)  # four lanes for each cell
    cdef const double* outcome
    cdef double coded[TILE]
    cdef Exceptions exceptions
    exceptions.tile, exceptions.size = doubles(arena, q * TILE), 0
    make_sums(arena, &exceptions.sums, q)
    for tile in range(count_tiles(basis.padded)):
        check_stop(simulator.stop)
        first = tile * TILE
        rows = min(<Py_ssize_t>TILE, basis.padded - first)
        for k in range(size):
            outcome = fit.outcomes + k * basis.padded + first
            for i in range(rows):
                coded[i] = (2 * treated[first + i] - 1) * outcome[i]
            basis.ops.gram(basis.data + first * q, rows, q, outcome, NULL, NULL,
                           products + k * 4 * q, NULL)
            basis.ops.gram(basis.data + first * q, rows, q, coded, NULL, NULL,
                           products + (size + k) * 4 * q, NULL)
        gather_exceptions(simulator, treated, first, &exceptions)
    add_exceptions(basis, &exceptions)
    drain(&exceptions.sums, q, exceptions.tile, fit.grams + q * q)
    copy(fit.grams, simulator.grams, q * q)
    for i in range(q * q, 2 * q * q):
        fit.grams[i] += simulator.grams[i]
    exceptions.sums.vector = products
    drain(&exceptions.sums, 2 * size * q, fit.coefficients, NULL)
    return 0


cdef void write_contrasts(const Simulator* simulator, Draw* draw) noexcept nogil:
    cdef const Tiles* basis = &simulator.basis
    cdef Py_ssize_t tile, first, i, k, q = basis.columns, size = simulator.outcomes
    cdef double halves[TILE]
    for tile in range(count_tiles(simulator.n)):
        first = tile * TILE
        for k in range(size):
            basis.ops.dot(basis.data + first * q, TILE, q, draw.coefficients + (size + k) * q,
                          halves)
            for i in range(min(<Py_ssize_t>TILE, simulator.n - first)):
                draw.contrasts[(first + i) * size + k] = (
                    2 * halves[i] if 2 * fabs(halves[i]) > ZERO_CONTRAST else 0.0)


cdef int make_draw(Arena* arena, Draw* draw, const Simulator* simulator,
                   bitgen_t* stream) except -1 nogil:
    cdef double* outcomes = doubles(arena, simulator.basis.padded * simulator.outcomes)
    cdef Regression fit
    draw.treated = <unsigned char*>take(arena, simulator.basis.padded)
    simulate(arena, simulator, stream, draw.treated, outcomes)
    make_regression(arena, &fit, &simulator.basis, outcomes, 2, simulator.outcomes, simulator.stop)
    sum_cohort(arena, simulator, draw.treated, &fit)
    solve(arena, &fit)
    draw.coefficients, draw.contrasts = fit.coefficients, outcomes  # which are no longer needed
    write_contrasts(simulator, draw)
    return 0
