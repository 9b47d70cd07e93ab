"""The profile log-likelihood of S = X.T @ agreement, by Newton-Raphson."""

from cython.parallel cimport prange
from libc.math cimport M_LN2, fabs, log, sqrt
from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._core.linalg cimport (
    cholesky, cross_products, drain, invert_lower, make_sums, pack, quadratic, solve_with_root,
)
from fastcomp.kernels._core.machine cimport (
    TILE, check_stop, copy, count_tiles, doubles, fill, floats, inner, release, take,
)

from fastcomp._runtime import constants

cdef double FLOOR = constants.FLOOR
cdef double CONVERGED = constants.CONVERGED
cdef Py_ssize_t MAX_ITERATIONS = constants.MAX_ITERATIONS
cdef double LONGEST_STEP = constants.LONGEST_STEP
cdef double SEPARATED = constants.SEPARATED
cdef double SPANNED_CHOICE_TERM = constants.SPANNED_CHOICE_TERM
# The sum of squared changes in log-odds at which a rough fit takes its last step. That step is then
# under a quarter of a standard error, and leaves an error of about its square over the root of n.
cdef double ROUGH_STEP = 0.2
cdef enum:
    MANY_ANCHORS = 16
    ROWS_AT_ONCE = 512


cdef bint is_constant_column(const double* design, Py_ssize_t n, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i
    if p > 1:
        return False
    for i in range(n):
        if design[i] != design[0]:
            return False
    return True


cdef int make_logistic(Arena* arena, Logistic* model, const double* design, Py_ssize_t n,
                       Py_ssize_t p, const double* ridge, const int* stop) except -1 nogil:
    """`ridge` has one entry for each column, or is NULL."""
    cdef Py_ssize_t rows = 1 if is_constant_column(design, n, p) else n
    cdef Sums sums
    model.design, model.n, model.p, model.stop = design, n, p, stop
    model.copies, model.sizes, model.has_heavy = n // rows, NULL, False
    model.rounded = NULL
    pack(arena, &model.tiles, design, rows, p)
    make_sums(arena, &sums, p)
    cdef double* shares = doubles(arena, model.tiles.padded)
    model.centre = doubles(arena, p)
    model.gram = doubles(arena, p * p)
    fill(shares, 1.0 / rows, rows)
    cross_products(&model.tiles, &sums, shares, shares, model.centre, model.gram, model.stop)
    return set_penalty(arena, model, ridge)


cdef int set_penalty(Arena* arena, Logistic* model, const double* ridge) except -1 nogil:
    """Give the model a penalty of its own, which a copy of it does not share."""
    cdef Py_ssize_t j, n = model.n, p = model.p
    cdef double* factor = doubles(arena, p * p)
    model.penalty = doubles(arena, p * p)
    for j in range(p * p):
        model.penalty[j] = FLOOR * n * model.gram[j]
    copy(factor, model.gram, p * p)
    cholesky(factor, p, SPANNED_CHOICE_TERM, True, model.stop)
    for j in range(p):
        if ridge != NULL and ridge[j] > 0:
            model.penalty[j * p + j] += ridge[j]
        elif factor[j * p + j] == 0:  # earlier columns span this one: pin it at zero
            model.penalty[j * p + j] += 1 + 1e20 * n * model.gram[j * p + j]
    return 0


cdef int make_solver(Arena* arena, Solver* solver, const Logistic* model,
                     bint for_bounds) except -1 nogil:
    """A solver whose home anchor is at beta = 0."""
    cdef Py_ssize_t slot, p = model.p
    cdef Anchor* anchor
    solver.model = model
    solver.home = solver.checks = solver.clock = 0
    # A rare level's coefficient jumps between a few values, and each wants an anchor nearby.
    solver.n_anchors = MANY_ANCHORS if model.has_heavy and for_bounds else 2
    solver.anchors = <Anchor*>take(arena, solver.n_anchors * sizeof(Anchor))
    solver.rounded_step, solver.rounded_tile = floats(arena, p), floats(arena, p * TILE)
    solver.unconverged = 0
    solver.step = doubles(arena, p)
    solver.origin = doubles(arena, p)
    solver.work = doubles(arena, max(4 * TILE, p))
    make_sums(arena, &solver.sums, p)
    if model.has_heavy:
        solver.heavy = HeavyFit(doubles(arena, p), doubles(arena, p), doubles(arena, p * p),
                                doubles(arena, p), doubles(arena, p * p), doubles(arena, p))
    for slot in range(solver.n_anchors):
        anchor = &solver.anchors[slot]
        anchor.beta = doubles(arena, p)
        anchor.mean = doubles(arena, p)
        anchor.root = doubles(arena, p * p)
        anchor.waypoint = doubles(arena, p)
        anchor.hessian = doubles(arena, p * p * model.has_heavy)
        if for_bounds:
            anchor.variance = floats(arena, model.tiles.padded + TILE)
            anchor.skew = floats(arena, model.tiles.padded + TILE)
        anchor.partition = 1e300  # never the better anchor before its first pass
    start_afresh(model, &solver.anchors[0])
    return 0


cdef void factorise(const Logistic* model, Anchor* anchor, double scale) noexcept nogil:
    """anchor.root holds the unpenalised Hessian divided by `scale`."""
    cdef Py_ssize_t j
    for j in range(model.p * model.p):
        anchor.root[j] = scale * anchor.root[j] + model.penalty[j]
    if model.has_heavy:
        copy(anchor.hessian, anchor.root, model.p * model.p)
    cholesky(anchor.root, model.p, 1e-15, False, model.stop)
    invert_lower(anchor.root, model.p, model.stop)
    anchor.leverage, anchor.waypoint_reach = -1, 0
    fill(anchor.waypoint, 0, model.p)


cdef void start_afresh(const Logistic* model, Anchor* anchor) noexcept nogil:
    """The anchor at beta = 0, which needs no pass."""
    cdef Py_ssize_t j
    for j in range(model.p):
        anchor.beta[j], anchor.mean[j] = 0, 0.5 * model.n * model.centre[j]
    for j in range(model.tiles.padded if anchor.variance != NULL else 0):
        anchor.variance[j], anchor.skew[j] = 0.25, 0
    anchor.partition = model.n * M_LN2
    copy(anchor.root, model.gram, model.p * model.p)
    factorise(model, anchor, 0.25 * model.n)


cdef int sum_rows(Solver* solver, Anchor* anchor) except -1 nogil:
    """Write the tiled rows' partition, mean and Hessian, the last into anchor.root."""
    cdef const Logistic* model = solver.model
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t tile, i, j, rows, p = model.p
    cdef double* eta = solver.work
    cdef double* mean = solver.work + TILE
    cdef double* variance = solver.work + 2 * TILE
    cdef double* skew = solver.work + 3 * TILE
    cdef double partition = (tiles.rows - tiles.padded) * M_LN2, product = 1
    for tile in range(count_tiles(tiles.padded)):
        i = tile * TILE
        rows = min(<Py_ssize_t>TILE, tiles.padded - i)
        tiles.ops.dot(tiles.data + i * p, rows, p, anchor.beta, eta)
        partition += tiles.ops.expit(eta, rows, mean, variance, skew, &product)
        for j in range(rows if anchor.variance != NULL else 0):
            anchor.variance[i + j], anchor.skew[i + j] = <float>variance[j], <float>skew[j]
        check_stop(model.stop)
        tiles.ops.gram(tiles.data + i * p, rows, p, mean, variance,
                       solver.sums.scratch, solver.sums.vector, solver.sums.matrix)
        if product > 1e280:  # one log for a thousand patients
            partition += log(product)
            product = 1
    drain(&solver.sums, p, anchor.mean, anchor.root)
    anchor.partition = partition + log(product)
    return 0


cdef int newton_pass(Solver* solver, Anchor* anchor) except -1 nogil:
    """Fill in the anchor at its beta."""
    cdef const Logistic* model = solver.model
    cdef Py_ssize_t j, p = model.p
    cdef double pull
    sum_rows(solver, anchor)
    anchor.partition *= model.copies
    for j in range(p):
        pull = inner(model.penalty + j * p, anchor.beta, p)
        anchor.partition += 0.5 * pull * anchor.beta[j]
        anchor.mean[j] = model.copies * anchor.mean[j] + pull
    factorise(model, anchor, model.copies)
    return 0


cdef int better_slot(const Solver* solver, const double* statistic) noexcept nogil:
    """The anchor with the higher objective for this statistic."""
    cdef int slot, best = solver.home
    cdef double value, highest = objective(&solver.anchors[best], statistic, solver.model.p)
    for slot in range(solver.n_anchors):
        if slot != solver.home:
            value = objective(&solver.anchors[slot], statistic, solver.model.p)
            if value > highest:
                best, highest = slot, value
    return best


cdef double newton_direction(Solver* solver, const Anchor* anchor,
                             const double* statistic) noexcept nogil:
    """Leave the Newton step in solver.step, and return the squared decrement."""
    cdef Py_ssize_t j, p = solver.model.p
    for j in range(p):
        solver.step[j] = solver.work[j] = statistic[j] - anchor.mean[j]
    solve_with_root(anchor.root, p, solver.step)
    return inner(solver.step, solver.work, p)


cdef double furthest_heavy_row(Solver* solver, const double* step) noexcept nogil:
    """The most that a step moves any heavy row."""
    cdef const Tiles* tiles = &solver.model.tiles
    cdef double reach = 0
    cdef Py_ssize_t i
    tiles.ops.dot(tiles.data, TILE, tiles.columns, step, solver.work)
    for i in range(TILE):
        reach = max(reach, fabs(solver.work[i]))
    return reach


cdef int newton_step(Solver* solver, const double* statistic, int slot) except -1 nogil:
    """Take one damped step from the better anchor, and keep the result in `slot`."""
    cdef const Logistic* model = solver.model
    cdef Anchor* source = &solver.anchors[better_slot(solver, statistic)]
    cdef Anchor* target = &solver.anchors[slot]
    cdef Py_ssize_t j, _halving, p = model.p
    cdef double before = objective(source, statistic, p), length
    if before < -model.n * M_LN2 * (1 + 1e-9):  # a separated anchor can be worse than none
        start_afresh(model, target)
        return 0
    before -= 1e-12 * (1 + fabs(source.partition))
    newton_direction(solver, source, statistic)
    copy(solver.origin, source.beta, p)
    # A flat Hessian asks for a huge step; capping it saves dozens of halvings.
    length = min(1.0, (2 + sqrt(fabs(quadratic(model.gram, source.beta, p))))
                 / sqrt(fabs(quadratic(model.gram, solver.step, p)) + 1e-300))
    if model.has_heavy:
        length = min(length, LONGEST_STEP / (furthest_heavy_row(solver, solver.step) + 1e-300))
    for _halving in range(40):
        for j in range(p):
            target.beta[j] = solver.origin[j] + length * solver.step[j]
        newton_pass(solver, target)
        if objective(target, statistic, p) >= before:
            break
        length *= 0.5
    return 0


cdef int maximise(Solver* solver, const double* statistic, bint roughly, double* beta,
                  LogisticFit* fit) except -1 nogil:
    """Newton-Raphson from the home anchor to the maximum, with a check for separation."""
    cdef const Logistic* model = solver.model
    cdef Py_ssize_t j, _iteration, p = model.p
    cdef Anchor* anchor = &solver.anchors[solver.home]
    cdef double decrement = 0
    for _iteration in range(MAX_ITERATIONS):
        decrement = newton_direction(solver, anchor, statistic)
        fit.converged = decrement < CONVERGED or (
            roughly and model.n * quadratic(model.gram, solver.step, p) < ROUGH_STEP)
        if fit.converged:
            break
        newton_step(solver, statistic, solver.home)
    for j in range(p):
        beta[j] = anchor.beta[j] + (solver.step[j] if fit.converged else 0)
    fit.loglik = min(0.0, objective(anchor, statistic, p) + 0.5 * quadratic(model.penalty, beta, p))
    # Under separation only the floor holds beta back, so lifting it would move the fit.
    for j in range(p):
        solver.step[j] = FLOOR * model.n * inner(model.gram + j * p, beta, p)
    solve_with_root(anchor.root, p, solver.step)
    fit.separated = model.n * quadratic(model.gram, solver.step, p) > SEPARATED
    return 0


cdef Py_ssize_t sum_agreeing(const Logistic* model, const unsigned char* agree,
                             double* statistic) noexcept nogil:
    """Write S for `agree` (n), and return how many agree."""
    cdef Py_ssize_t i, count, first = 0, total = 0
    cdef ptrdiff_t rows[ROWS_AT_ONCE]
    cdef double ones[ROWS_AT_ONCE]
    fill(ones, 1, ROWS_AT_ONCE)
    fill(statistic, 0, model.p)
    while first < model.n:
        count = 0
        for i in range(first, min(first + ROWS_AT_ONCE, model.n)):
            rows[count] = i
            count += agree[i] != 0
        model.tiles.ops.add_rows(model.design, model.p, rows, ones, count, statistic)
        total += count
        first += ROWS_AT_ONCE
    return total


cdef int fit_statistic(const Logistic* model, const double* statistic, const double* start,
                       double* beta, LogisticFit* fit) except -1 nogil:
    """A logistic fit of agreement. It is exact from nothing, and rough from a `start`."""
    cdef Arena arena
    cdef Solver solver
    arena.last = NULL
    try:
        make_solver(&arena, &solver, model, False)
        if start != NULL:
            copy(solver.anchors[solver.home].beta, start, model.p)
            newton_pass(&solver, &solver.anchors[solver.home])
        maximise(&solver, statistic, start != NULL, beta, fit)
    finally:
        release(&arena)
    return 0


def fit_each(const double[:, ::1] design, const unsigned char[:, ::1] agree,
             const double[::1] ridge, double[:, ::1] beta, double[::1] loglik,
             unsigned char[::1] separated, unsigned char[::1] converged, int n_threads,
             const int[::1] stop):
    """One cold fit for each row of `agree`."""
    cdef Arena arena
    cdef Logistic model
    cdef LogisticFit* fits
    cdef double* statistics
    cdef Py_ssize_t row
    arena.last = NULL
    try:
        with nogil:
            make_logistic(&arena, &model, &design[0, 0], design.shape[0], design.shape[1],
                          &ridge[0], &stop[0])
            fits = <LogisticFit*>take(&arena, agree.shape[0] * sizeof(LogisticFit))
            statistics = doubles(&arena, agree.shape[0] * model.p)
            for row in prange(agree.shape[0], num_threads=n_threads, schedule="dynamic"):
                sum_agreeing(&model, &agree[row, 0], statistics + row * model.p)
                fit_statistic(&model, statistics + row * model.p, NULL, &beta[row, 0], &fits[row])
                loglik[row] = fits[row].loglik
                separated[row] = fits[row].separated
                converged[row] = fits[row].converged
    finally:
        release(&arena)
