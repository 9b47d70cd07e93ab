"""Bounds on the profile log-likelihood that avoid fitting it. docs/algorithms.md derives them."""

from libc.math cimport exp, fabs, log, sqrt

from fastcomp.kernels._core.linalg cimport Tiles, cholesky, drain, quadratic, solve_with_factor
from fastcomp.kernels._core.machine cimport (
    TILE, count_tiles, doubles, fill, floats, inner, is_set, release,
)
from fastcomp.kernels._threshold.profile cimport (
    Anchor, HeavyFit, better_slot, furthest_heavy_row, newton_direction, newton_step, objective,
)

from fastcomp._runtime import constants

cdef double CONVERGED = constants.CONVERGED
cdef Py_ssize_t MAX_ITERATIONS = constants.MAX_ITERATIONS
cdef enum:
    ROUNDED_NUMBERS = 10000000  # beyond this a copy costs more in memory than it saves in time
    HEAVY_ITERATIONS = 12
    MANY_ANCHORS_ROWS = 100000  # each anchor keeps two floats for each row
cdef double HEAVY_CONVERGED = 1e-7
cdef double FAR_WAYPOINT = 0.75  # in log-odds; the bounds end at one
cdef double HEAVY = 6  # times the squared length of the longest light row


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
    cdef Py_ssize_t tile, first, i, j, lightest, p = model.p
    cdef double* lengths
    cdef double scale, light = 0, heaviest = 0
    arena.last = NULL
    lengths = doubles(&arena, tiles.padded + TILE)
    for j in range(p):
        scale = 1 / (model.gram[j * p + j] + 1e-300)
        for tile in range(count_tiles(tiles.rows)):
            first = tile * TILE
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


cdef void round_tile(const Logistic* model, Py_ssize_t first, float* target) noexcept nogil:
    cdef const double* source = model.tiles.data + first * model.p
    cdef Py_ssize_t i, j
    cdef double scale
    for j in range(model.p):
        scale = 1 / (model.sizes[j] + 1e-300)
        for i in range(TILE):
            target[j * TILE + i] = <float>(scale * source[j * TILE + i])


cdef int prepare_bounds(Arena* arena, Logistic* model) except -1 nogil:
    """What quick_bounds and refine need, and a plain fit does not."""
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t tile, column, i, p = model.p, columns = count_tiles(tiles.rows) * p
    if TILE < tiles.rows <= MANY_ANCHORS_ROWS:
        gather_heavy_rows(model)
    model.rounded, model.sizes = NULL, doubles(arena, p)
    for column in range(columns):  # a tile's length bounds its entries, and is quicker to find
        model.sizes[column % p] = max(model.sizes[column % p],
                                      sqrt(tiles.ops.squares(tiles.data + column * TILE, TILE)))
    if columns * TILE <= ROUNDED_NUMBERS:
        model.rounded = floats(arena, columns * TILE)
        for tile in range(count_tiles(tiles.rows)):
            i = tile * TILE
            round_tile(model, i, model.rounded + i * p)
    return 0


cdef int stalest_slot(const Solver* solver) noexcept nogil:
    cdef int slot, stalest = 0
    for slot in range(solver.n_anchors):
        if solver.anchors[slot].last_used < solver.anchors[stalest].last_used:
            stalest = slot
    return stalest


cdef inline int checks_per_move(const Solver* solver) noexcept nogil:
    """Moving home costs about this many passes for bounds."""
    return 12 + 2 * solver.model.p


cdef void find_leverage(const Logistic* model, Anchor* anchor) noexcept nogil:
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t first = TILE if model.has_heavy else 0, rows
    cdef double longest = 0
    while first < tiles.padded and not is_set(model.stop):
        rows = min(<Py_ssize_t>(16 * TILE), tiles.padded - first)
        longest = max(longest, tiles.ops.longest(tiles.data + first * model.p, rows, model.p,
                                                 anchor.root))
        first += rows
    anchor.leverage = sqrt(longest)


cdef double quick_bounds(Solver* solver, const double* statistic, Score* score) noexcept nogil:
    """Bound the profile in O(p^2), and return its quadratic approximation."""
    cdef bint has_heavy = solver.model.has_heavy
    cdef Anchor* anchor = &solver.anchors[better_slot(solver, statistic) if has_heavy
                                          else solver.home]
    cdef Py_ssize_t j, p = solver.model.p
    cdef double base = objective(anchor, statistic, p), decrement = 0, beyond = 0, whitened, reach
    if anchor.leverage < 0:
        find_leverage(solver.model, anchor)
    for j in range(p):
        solver.work[j] = statistic[j] - anchor.mean[j]
        whitened = inner(anchor.root + j * p, solver.work, j + 1)
        decrement += whitened * whitened
        beyond += (whitened - anchor.waypoint[j]) * (whitened - anchor.waypoint[j])
    reach = min(anchor.leverage * sqrt(decrement),
                anchor.waypoint_reach + anchor.leverage * sqrt(beyond))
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
        cholesky(heavy.hessian, p, 1e-15, False, solver.model.stop)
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


cdef void step_moments(Solver* solver, const Anchor* anchor, Py_ssize_t first,
                       double* moments) noexcept nogil:
    """Of how far the rounded step moves each row from `first` on."""
    cdef const Logistic* model = solver.model
    cdef Py_ssize_t tile, i, p = model.p, last = count_tiles(model.tiles.rows) * TILE
    cdef double part[3]
    if model.rounded != NULL:
        model.tiles.ops.moments(model.rounded + first * p, last - first, p, solver.rounded_step,
                                anchor.skew + first, anchor.variance + first, moments)
        return
    fill(moments, 0, 3)
    for tile in range(first // TILE, last // TILE):
        i = tile * TILE
        round_tile(model, i, solver.rounded_tile)
        model.tiles.ops.moments(solver.rounded_tile, TILE, p, solver.rounded_step, anchor.skew + i,
                                anchor.variance + i, part)
        moments[0] = max(moments[0], part[0])
        moments[1] += part[1]
        moments[2] += part[2]


cdef void sharp_bounds(Solver* solver, Anchor* anchor, const double* statistic,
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
    step_moments(solver, anchor, exact, moments)
    # Each row's step is out by at most `error`, and the sums by 1e-5 of their terms' sizes.
    reach = moments[0] + 2 * error
    slack += (error + 1e-5 * reach) * decrement
    fourth = model.copies * moments[2] + 4 * reach * slack
    cubic = base + gain - model.copies * moments[1] / 6
    if not exact:
        anchor.waypoint_reach = reach
        for j in range(p):
            solver.work[j] = statistic[j] - anchor.mean[j]
            anchor.waypoint[j] = inner(anchor.root + j * p, solver.work, j + 1)
        score.low = max(score.low, base + decrement / (2 + reach * (2.0 / 3)))
    if reach < 4:
        score.low = max(score.low, cubic - slack - fourth * exp(reach) / 24)
    if reach < 1:
        score.high = min(score.high, cubic + slack + fourth / (12 * (1 - reach)),
                         base + gain + slack + decrement * reach * (1.0 / 6 + reach * (1.0 / 3)))


cdef int refine(Solver* solver, const double* statistic, Score* score,
                bint move_home) except -1 nogil:
    """Narrow the score by the cheapest means not yet tried. Repeated calls settle it."""
    cdef int slot = solver.home if move_home else 1 - solver.home
    score.refinements += 1
    if score.refinements == 1 and not (move_home and solver.checks >= checks_per_move(solver)):
        solver.checks += 1
        slot = better_slot(solver, statistic)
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
    """Have the next refinement move home, unless a new waypoint would still reach far enough."""
    if solver.model.has_heavy or solver.anchors[solver.home].waypoint_reach > FAR_WAYPOINT:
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
