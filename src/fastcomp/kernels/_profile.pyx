"""The profile log-likelihood of S = X.T @ agreement: Newton-Raphson, and bounds that avoid it.

docs/algorithms.md derives the bounds.
"""

from cython.parallel cimport prange
from libc.math cimport M_LN2, exp, fabs, log, sqrt
from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._linalg cimport (
    cholesky, cross_products, drain, invert_lower, make_sums, pack, quadratic, solve_with_factor,
    solve_with_root,
)
from fastcomp.kernels._machine cimport (
    TILE, check_stop, copy, doubles, fill, floats, inner, release, take,
)

from fastcomp._runtime import constants

cdef double FLOOR = constants.FLOOR
cdef double CONVERGED = constants.CONVERGED
cdef Py_ssize_t MAX_ITERATIONS = constants.MAX_ITERATIONS
cdef double SEPARATED = constants.SEPARATED
cdef double SPANNED_CHOICE_TERM = constants.SPANNED_CHOICE_TERM
cdef enum:
    POLISH_COLUMNS = 32  # from here a Hessian costs many gradients
    POLISH_STEPS = 4
    HEAVY_ITERATIONS = 12
    MANY_ANCHORS = 16
    MANY_ANCHORS_ROWS = 100000  # each anchor keeps two floats for each row
cdef double HEAVY_CONVERGED = 1e-7
cdef double HEAVY = 6  # times the squared length of the longest light row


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
    cdef Py_ssize_t j, rows = 1 if is_constant_column(design, n, p) else n
    cdef Sums sums
    model.design, model.n, model.p, model.stop = design, n, p, stop
    model.copies, model.rounded, model.has_heavy = n // rows, NULL, False
    pack(arena, &model.tiles, design, rows, p)
    make_sums(arena, &sums, p)
    cdef double* shares = doubles(arena, model.tiles.padded)
    cdef double* factor = doubles(arena, p * p)
    model.centre = doubles(arena, p)
    model.gram = doubles(arena, p * p)
    model.penalty = doubles(arena, p * p)
    fill(shares, 1.0 / rows, rows)
    cross_products(&model.tiles, &sums, shares, shares, model.centre, model.gram)
    for j in range(p * p):
        model.penalty[j] = FLOOR * n * model.gram[j]
    copy(factor, model.gram, p * p)
    cholesky(factor, p, SPANNED_CHOICE_TERM, True)
    for j in range(p):
        if ridge != NULL and ridge[j] > 0:
            model.penalty[j * p + j] += ridge[j]
        elif factor[j * p + j] == 0:  # earlier columns span this one: pin it at zero
            model.penalty[j * p + j] += 1 + 1e20 * n * model.gram[j * p + j]
    return 0


cdef inline double* cell(const Tiles* tiles, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return tiles.data + (i - i % TILE) * tiles.columns + j * TILE + i % TILE


cdef inline Py_ssize_t least_of_tile(const double* values) noexcept nogil:
    cdef Py_ssize_t j, least = 0
    for j in range(TILE):
        least = j if values[j] < values[least] else least
    return least


cdef int gather_heavy_rows(Logistic* model) except -1 nogil:
    """Swap the longest rows, such as those of rare levels, into the first tile."""
    cdef Arena arena
    cdef Tiles* tiles = &model.tiles
    cdef Py_ssize_t first, i, j, lightest, p = model.p
    cdef double* lengths
    cdef double scale, light = 0, heaviest = 0
    arena.last = NULL
    lengths = doubles(&arena, tiles.padded + TILE)
    for j in range(p):
        scale = 1 / (model.gram[j * p + j] + 1e-300)
        for first from 0 <= first < tiles.rows by TILE:
            for i in range(TILE):
                lengths[first + i] += (scale * tiles.data[first * p + j * TILE + i]
                                       * tiles.data[first * p + j * TILE + i])
    lightest = least_of_tile(lengths)
    for i in range(TILE, tiles.rows):
        if lengths[i] > lengths[lightest]:
            lengths[i], lengths[lightest] = lengths[lightest], lengths[i]
            for j in range(p):
                scale = cell(tiles, i, j)[0]
                cell(tiles, i, j)[0] = cell(tiles, lightest, j)[0]
                cell(tiles, lightest, j)[0] = scale
            lightest = least_of_tile(lengths)
        light = max(light, lengths[i])
    for j in range(TILE):
        heaviest = max(heaviest, lengths[j])
    model.has_heavy = heaviest > HEAVY * light
    release(&arena)
    return 0


cdef int prepare_bounds(Arena* arena, Logistic* model) except -1 nogil:
    """What quick_bounds and refine need, and a plain fit does not."""
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t column, i, p = model.p, columns = (tiles.rows + TILE - 1) // TILE * p
    cdef double scale
    if TILE < tiles.rows <= MANY_ANCHORS_ROWS:
        gather_heavy_rows(model)
    model.rounded, model.sizes = floats(arena, columns * TILE), doubles(arena, p)
    for column in range(columns):  # a tile's length bounds its entries, and is quicker to find
        model.sizes[column % p] = max(model.sizes[column % p],
                                      sqrt(tiles.ops.squares(tiles.data + column * TILE, TILE)))
    for column in range(columns):
        scale = 1 / (model.sizes[column % p] + 1e-300)
        for i in range(TILE):
            model.rounded[column * TILE + i] = <float>(scale * tiles.data[column * TILE + i])
    return 0


cdef int make_solver(Arena* arena, Solver* solver, const Logistic* model) except -1 nogil:
    """A solver whose home anchor is at beta = 0."""
    cdef Py_ssize_t slot, p = model.p
    cdef Anchor* anchor
    solver.model = model
    solver.home = solver.checks = solver.clock = 0
    # A rare level's coefficient jumps between a few values, and each wants an anchor nearby.
    solver.n_anchors = MANY_ANCHORS if model.has_heavy else 2
    solver.anchors = <Anchor*>take(arena, solver.n_anchors * sizeof(Anchor))
    solver.rounded_step = floats(arena, p)
    solver.newton_passes = solver.bound_passes = solver.unconverged = 0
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
        anchor.hessian = doubles(arena, p * p * model.has_heavy)
        if model.rounded != NULL:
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
    cholesky(anchor.root, model.p, 1e-15, False)
    invert_lower(anchor.root, model.p)
    anchor.kappa = -1


cdef void start_afresh(const Logistic* model, Anchor* anchor) noexcept nogil:
    """The anchor at beta = 0, which needs no pass."""
    cdef Py_ssize_t j
    for j in range(model.p):
        anchor.beta[j], anchor.mean[j] = 0, 0.5 * model.n * model.centre[j]
    for j in range(model.tiles.padded if model.rounded != NULL else 0):
        anchor.variance[j], anchor.skew[j] = 0.25, 0
    anchor.partition = model.n * M_LN2
    copy(anchor.root, model.gram, model.p * model.p)
    factorise(model, anchor, 0.25 * model.n)


cdef int newton_pass(Solver* solver, Anchor* anchor) except -1 nogil:
    """Fill in the anchor at its beta."""
    cdef const Logistic* model = solver.model
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t i, j, rows, p = model.p
    cdef double* eta = solver.work
    cdef double* mean = solver.work + TILE
    cdef double* variance = solver.work + 2 * TILE
    cdef double* skew = solver.work + 3 * TILE
    cdef double partition = (tiles.rows - tiles.padded) * M_LN2, product = 1, pull
    solver.newton_passes += 1
    for i from 0 <= i < tiles.padded by TILE:
        rows = min(<Py_ssize_t>TILE, tiles.padded - i)
        tiles.ops.dot(tiles.data + i * p, rows, p, anchor.beta, eta)
        partition += tiles.ops.expit(eta, rows, mean, variance, skew, &product)
        for j in range(rows if model.rounded != NULL else 0):
            anchor.variance[i + j], anchor.skew[i + j] = <float>variance[j], <float>skew[j]
        check_stop(model.stop)
        tiles.ops.gram(tiles.data + i * p, rows, p, mean, variance,
                       solver.sums.scratch, solver.sums.vector, solver.sums.matrix)
        if product > 1e280:  # one log for a thousand patients
            partition += log(product)
            product = 1
    drain(&solver.sums, p, anchor.mean, anchor.root)
    anchor.partition = model.copies * (partition + log(product))
    for j in range(p):
        pull = inner(model.penalty + j * p, anchor.beta, p)
        anchor.partition += 0.5 * pull * anchor.beta[j]
        anchor.mean[j] = model.copies * anchor.mean[j] + pull
    factorise(model, anchor, model.copies)
    return 0


cdef inline double objective(const Anchor* anchor, const double* statistic,
                             Py_ssize_t p) noexcept nogil:
    """The penalised log-likelihood of this statistic at the anchor's beta."""
    return inner(anchor.beta, statistic, p) - anchor.partition


cdef inline int better_slot(const Solver* solver, const double* statistic) noexcept nogil:
    """The anchor with the higher objective for this statistic."""
    cdef int slot, best = solver.home
    cdef double value, highest = objective(&solver.anchors[best], statistic, solver.model.p)
    for slot in range(solver.n_anchors):
        if slot != solver.home:
            value = objective(&solver.anchors[slot], statistic, solver.model.p)
            if value > highest:
                best, highest = slot, value
    return best


cdef int stalest_slot(const Solver* solver) noexcept nogil:
    cdef int slot, stalest = 0
    for slot in range(solver.n_anchors):
        if solver.anchors[slot].last_used < solver.anchors[stalest].last_used:
            stalest = slot
    return stalest


cdef inline int checks_per_move(const Solver* solver) noexcept nogil:
    """Moving home costs about this many passes for bounds."""
    return 12 + 2 * solver.model.p


cdef double newton_direction(Solver* solver, const Anchor* anchor,
                             const double* statistic) noexcept nogil:
    """Leave the Newton step in solver.step, and return the squared decrement."""
    cdef Py_ssize_t j, p = solver.model.p
    for j in range(p):
        solver.step[j] = solver.work[j] = statistic[j] - anchor.mean[j]
    solve_with_root(anchor.root, p, solver.step)
    return inner(solver.step, solver.work, p)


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
    for _halving in range(40):
        for j in range(p):
            target.beta[j] = solver.origin[j] + length * solver.step[j]
        newton_pass(solver, target)
        if objective(target, statistic, p) >= before:
            break
        length *= 0.5
    return 0


cdef void find_leverage(const Logistic* model, Anchor* anchor) noexcept nogil:
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t heavy = TILE if model.has_heavy else 0
    anchor.kappa = sqrt(tiles.ops.longest(tiles.data + heavy * model.p, tiles.padded - heavy,
                                          model.p, anchor.root))


cdef double furthest_heavy_row(Solver* solver, const double* step) noexcept nogil:
    """The most that a step moves any heavy row."""
    cdef const Tiles* tiles = &solver.model.tiles
    cdef double reach = 0
    cdef Py_ssize_t i
    tiles.ops.dot(tiles.data, TILE, tiles.columns, step, solver.work)
    for i in range(TILE):
        reach = max(reach, fabs(solver.work[i]))
    return reach


cdef double quick_bounds(Solver* solver, const double* statistic, Score* score) noexcept nogil:
    """Bound the profile in O(p^2), and return its quadratic approximation."""
    cdef bint has_heavy = solver.model.has_heavy
    cdef Anchor* anchor = &solver.anchors[better_slot(solver, statistic) if has_heavy
                                          else solver.home]
    cdef Py_ssize_t j, p = solver.model.p
    cdef double base = objective(anchor, statistic, p), decrement = 0, whitened, reach
    if anchor.kappa < 0:
        find_leverage(solver.model, anchor)
    for j in range(p):
        solver.work[j] = statistic[j] - anchor.mean[j]
        whitened = inner(anchor.root + j * p, solver.work, j + 1)
        decrement += whitened * whitened
    reach = anchor.kappa * sqrt(decrement)
    if has_heavy:
        solver.clock += 1
        anchor.last_used = solver.clock
        newton_direction(solver, anchor, statistic)
        reach = max(reach, furthest_heavy_row(solver, solver.step))
    score.refinements = 0
    score.low = base + decrement / (2 + reach * (2.0 / 3))
    score.high = 0
    if reach < 1:
        score.high = min(0.0, base + decrement * (0.5 + reach * (1.0 / 6 + reach * (1.0 / 3))))
    return base + 0.5 * decrement


cdef double heavy_pass(Solver* solver, const double* beta) noexcept nogil:
    """The heavy rows' partition at beta. Their mean and Hessian go to solver.heavy."""
    cdef const Tiles* tiles = &solver.model.tiles
    cdef double* work = solver.work
    cdef double partition, product = 1
    tiles.ops.dot(tiles.data, TILE, tiles.columns, beta, work)
    partition = tiles.ops.expit(work, TILE, work + TILE, work + 2 * TILE, work + 3 * TILE, &product)
    tiles.ops.gram(tiles.data, TILE, tiles.columns, work + TILE, work + 2 * TILE,
                   solver.sums.scratch, solver.sums.vector, solver.sums.matrix)
    drain(&solver.sums, tiles.columns, solver.heavy.mean, solver.heavy.hessian)
    return partition + log(product)


cdef bint fit_heavy_rows(Solver* solver, const Anchor* anchor, const double* statistic,
                         double* gain) noexcept nogil:
    """Maximise the objective with the heavy rows exact and the rest quadratic about the anchor.

    Leaves the step in solver.step and the objective's rise in `gain`, and says if it converged.
    """
    cdef HeavyFit* heavy = &solver.heavy
    cdef double* step = solver.step
    cdef Py_ssize_t j, _iteration, p = solver.model.p
    cdef double decrement, damping, first = heavy_pass(solver, anchor.beta), partition = first
    for j in range(p):
        heavy.light_gradient[j], step[j] = statistic[j] - anchor.mean[j] + heavy.mean[j], 0
    for j in range(p * p):
        heavy.light_hessian[j] = anchor.hessian[j] - heavy.hessian[j]
    for _iteration in range(HEAVY_ITERATIONS):
        for j in range(p * p):
            heavy.hessian[j] += heavy.light_hessian[j]
        for j in range(p):
            heavy.mean[j] = heavy.direction[j] = (heavy.light_gradient[j] - heavy.mean[j]
                                                  - inner(heavy.light_hessian + j * p, step, p))
        cholesky(heavy.hessian, p, 1e-15, False)
        solve_with_factor(heavy.hessian, p, heavy.direction)
        decrement = inner(heavy.direction, heavy.mean, p)
        if decrement < HEAVY_CONVERGED:
            gain[0] = (inner(heavy.light_gradient, step, p) + first - partition
                       - 0.5 * quadratic(heavy.light_hessian, step, p))
            return True
        damping = furthest_heavy_row(solver, heavy.direction)
        damping = log(1 + damping) / damping if damping > 0.5 else 1  # such a step always ascends
        for j in range(p):
            step[j] += damping * heavy.direction[j]
            heavy.beta[j] = anchor.beta[j] + step[j]
        partition = heavy_pass(solver, heavy.beta)
    return False


cdef void sharp_bounds(Solver* solver, const Anchor* anchor, const double* statistic,
                       Score* score) noexcept nogil:
    """Tighten the bounds to fourth order in O(np), with no exp and no Hessian but the heavy rows'.

    Those are fitted exactly if the step would move them too far for a series.
    """
    cdef const Logistic* model = solver.model
    cdef Py_ssize_t j, exact = 0, p = model.p
    cdef double base = objective(anchor, statistic, p)
    cdef double decrement = newton_direction(solver, anchor, statistic), gain = 0.5 * decrement
    cdef double moments[3]
    cdef double reach, cubic, fourth, error = 0, slack = 1e-30
    if decrement < CONVERGED:
        score.low = score.high = base + gain
        return
    if model.has_heavy and furthest_heavy_row(solver, solver.step) > 0.9:
        if not fit_heavy_rows(solver, anchor, statistic, &gain):
            return
        exact, slack = TILE, 100 * HEAVY_CONVERGED
        decrement = fabs(quadratic(solver.heavy.light_hessian, solver.step, p))
    for j in range(p):
        solver.rounded_step[j] = <float>max(-1e9, min(1e9, solver.step[j] * model.sizes[j]))
        error += 1.2e-7 * (p + 4) * fabs(solver.rounded_step[j])
    if error > 0.1:  # single precision would say nothing
        return
    solver.bound_passes += 1
    model.tiles.ops.moments(model.rounded + exact * p,
                            (model.tiles.rows + TILE - 1) // TILE * TILE - exact, p,
                            solver.rounded_step, anchor.skew + exact, anchor.variance + exact,
                            moments)
    # Each row's step is out by at most `error`, and the sums by 1e-5 of their terms' sizes.
    reach = moments[0] + 2 * error
    slack += (error + 1e-5 * reach) * decrement
    fourth = model.copies * moments[2] + 4 * reach * slack
    cubic = base + gain - model.copies * moments[1] / 6
    if not exact:
        score.low = max(score.low, base + decrement / (2 + reach * (2.0 / 3)))
    if reach < 4:
        score.low = max(score.low, cubic - slack - fourth * exp(reach) / 24)
    if reach < 1:
        score.high = min(score.high, cubic + slack + fourth / (12 * (1 - reach)),
                         base + gain + slack + decrement * reach * (1.0 / 6 + reach * (1.0 / 3)))


cdef double gradient_pass(Solver* solver, const double* statistic, const double* beta,
                          double* gradient) noexcept nogil:
    """The objective and its gradient at beta, in O(np)."""
    cdef const Logistic* model = solver.model
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t i, j, rows, p = model.p
    cdef double* work = solver.work
    cdef double partition = (tiles.rows - tiles.padded) * M_LN2, product
    for i from 0 <= i < tiles.padded by TILE:
        rows, product = min(<Py_ssize_t>TILE, tiles.padded - i), 1
        tiles.ops.dot(tiles.data + i * p, rows, p, beta, work)
        partition += tiles.ops.expit(work, rows, work + TILE, work + 2 * TILE, work + 3 * TILE,
                                     &product)
        partition += log(product)
        tiles.ops.gram(tiles.data + i * p, rows, p, work + TILE, NULL, solver.sums.scratch,
                       solver.sums.vector, solver.sums.matrix)
    drain(&solver.sums, p, gradient, NULL)
    for j in range(p):
        gradient[j] = statistic[j] - gradient[j] - inner(model.penalty + j * p, beta, p)
    return inner(beta, statistic, p) - partition - 0.5 * quadratic(model.penalty, beta, p)


cdef void polish(Solver* solver, Anchor* anchor, const double* statistic,
                 Score* score) noexcept nogil:
    """Narrow a score that is nearly known, by steps that keep the anchor's Hessian.

    No row has moved by more than `reach`, so the true Hessian is within exp(reach) of that one.
    """
    cdef Py_ssize_t j, _step, p = solver.model.p
    cdef double value, reach, decrement = newton_direction(solver, anchor, statistic)
    if anchor.kappa < 0:
        find_leverage(solver.model, anchor)
    reach = anchor.kappa * sqrt(decrement)
    copy(solver.origin, anchor.beta, p)
    for _step in range(POLISH_STEPS):
        if reach > 1 or score.high - score.low < 1e-10:
            return
        for j in range(p):
            solver.origin[j] += solver.step[j]
        value = gradient_pass(solver, statistic, solver.origin, solver.step)
        copy(solver.work, solver.step, p)
        solve_with_root(anchor.root, p, solver.step)
        decrement = inner(solver.step, solver.work, p)
        reach += 10 * anchor.kappa * sqrt(decrement)  # as far as the maximum can be
        if reach <= 1:
            score.low = max(score.low, value + 0.5 * decrement * exp(-reach))
            score.high = min(score.high, value + 0.5 * decrement * exp(reach))


cdef int refine(Solver* solver, const double* statistic, Score* score,
                bint move_home) except -1 nogil:
    """Narrow the score by the cheapest means not yet tried. Repeated calls settle it."""
    cdef int slot = solver.home if move_home else 1 - solver.home
    score.refinements += 1
    if score.refinements == 1 and not (move_home and solver.checks >= checks_per_move(solver)):
        solver.checks += 1
        slot = better_slot(solver, statistic)
    elif (score.refinements == 2 and solver.model.p >= POLISH_COLUMNS
          and score.high - score.low < 0.02 and not solver.model.has_heavy):
        polish(solver, &solver.anchors[better_slot(solver, statistic)], statistic, score)
        return 0
    elif score.refinements > MAX_ITERATIONS:
        solver.unconverged += 1
        score.high = score.low
        return 0
    else:
        if solver.model.has_heavy:  # a new anchor, unless this score has just made one
            slot = (stalest_slot(solver) if score.refinements <= 2
                    else better_slot(solver, statistic))
            solver.clock += 1
            solver.anchors[slot].last_used = solver.clock
        newton_step(solver, statistic, slot)
        if move_home:
            solver.checks = 0
    sharp_bounds(solver, &solver.anchors[slot], statistic, score)
    return 0


cdef void hasten_move(Solver* solver) noexcept nogil:
    """Have the next refinement that may move home do so."""
    solver.checks = checks_per_move(solver)


cdef int settle(Solver* solver, const double* statistic, Score* score) except -1 nogil:
    """Refine the score until its bounds meet."""
    while not settled(score):
        refine(solver, statistic, score, True)
    return 0


cdef void adopt(Solver* solver, const double* statistic) noexcept nogil:
    """Make the anchor that suits this statistic home."""
    cdef int slot = better_slot(solver, statistic)
    if slot != solver.home:
        solver.home, solver.checks = slot, 0


cdef int maximise(Solver* solver, const double* statistic, double* beta,
                  LogisticFit* fit) except -1 nogil:
    """Newton-Raphson from the home anchor to the maximum, with a check for separation."""
    cdef const Logistic* model = solver.model
    cdef Py_ssize_t j, _iteration, p = model.p
    cdef Anchor* anchor = &solver.anchors[solver.home]
    cdef double decrement = 0
    for _iteration in range(MAX_ITERATIONS):
        decrement = newton_direction(solver, anchor, statistic)
        if decrement < CONVERGED:
            break
        newton_step(solver, statistic, solver.home)
    fit.converged = decrement < CONVERGED
    for j in range(p):
        beta[j] = anchor.beta[j] + (solver.step[j] if fit.converged else 0)
    fit.loglik = min(0.0, objective(anchor, statistic, p) + 0.5 * quadratic(model.penalty, beta, p))
    # Under separation only the floor holds beta back, so lifting it would move the fit.
    for j in range(p):
        solver.step[j] = FLOOR * model.n * inner(model.gram + j * p, beta, p)
    solve_with_root(anchor.root, p, solver.step)
    fit.separated = model.n * quadratic(model.gram, solver.step, p) > SEPARATED
    return 0


cdef int fit_agreement(const Logistic* model, const unsigned char* agree, double* beta,
                       LogisticFit* fit) except -1 nogil:
    """One cold logistic fit of `agree` (n)."""
    cdef Arena arena
    cdef Solver solver
    cdef Py_ssize_t i, block, count
    cdef double* statistic
    cdef ptrdiff_t rows[TILE]
    cdef double ones[TILE]
    arena.last = NULL
    try:
        make_solver(&arena, &solver, model)
        statistic = doubles(&arena, model.p)
        fill(ones, 1, TILE)
        for block from 0 <= block < model.n by TILE:
            count = 0
            for i in range(block, min(block + TILE, model.n)):
                rows[count] = i
                count += agree[i] != 0
            model.tiles.ops.add_rows(model.design, model.p, rows, ones, count, statistic)
        maximise(&solver, statistic, beta, fit)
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
    cdef Py_ssize_t row
    arena.last = NULL
    try:
        with nogil:
            make_logistic(&arena, &model, &design[0, 0], design.shape[0], design.shape[1],
                          &ridge[0], &stop[0])
            fits = <LogisticFit*>take(&arena, agree.shape[0] * sizeof(LogisticFit))
            for row in prange(agree.shape[0], num_threads=n_threads, schedule="dynamic"):
                fit_agreement(&model, &agree[row, 0], &beta[row, 0], &fits[row])
                loglik[row] = fits[row].loglik
                separated[row] = fits[row].separated
                converged[row] = fits[row].converged
    finally:
        release(&arena)


def repeat_pass(const double[:, ::1] design, const double[::1] beta, Py_ssize_t count):
    """`count` Newton passes and nothing else, for the benchmarks. Returns the log partition."""
    cdef Arena arena
    cdef Logistic model
    cdef Solver solver
    cdef int stop = 0
    arena.last = NULL
    try:
        make_logistic(&arena, &model, &design[0, 0], design.shape[0], design.shape[1], NULL, &stop)
        make_solver(&arena, &solver, &model)
        copy(solver.anchors[0].beta, &beta[0], model.p)
        for _ in range(count):
            newton_pass(&solver, &solver.anchors[0])
        return solver.anchors[0].partition
    finally:
        release(&arena)
