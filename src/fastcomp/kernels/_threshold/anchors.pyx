"""The posterior of two constant weights, from quadratic approximations about a few anchors.

An approximation's error grows as the cube of the distance from its anchor. Each new anchor shows
how large that error was, and anchors are added until what is left could not move the posterior's
mean. docs/algorithms.md describes the check.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, sqrt

from fastcomp.kernels._core.machine cimport TILE, Ops, check_stop, copy, count_tiles, doubles, fill
from fastcomp.kernels._threshold.candidates cimport statistic_of
from fastcomp.kernels._threshold.profile cimport (
    Anchor, Logistic, Solver, better_slot, copy_anchor, make_solver, newton_direction, newton_step,
    objective,
)

cdef double TOLERANCE = 3e-3  # the estimated error of the mean, in posterior standard deviations
cdef double NEAR = 0.25  # the squared distance at which an anchor counts as on its candidate
cdef double DEPTH = 25  # a score that cannot come this close to the best does not matter
cdef double WANDER = 30  # what a score may gain between milestones that few patients separate
cdef enum:
    MOST_ANCHORS = 60
    MOST_STEPS = 30

# The first candidate of each tile, and what is known of its score.
cdef struct Milestones:
    Py_ssize_t size
    double* statistics
    double* priors  # the highest in the tile
    double* distances  # from the nearest anchor, which gave the low
    double* lows
    double* highs
    double assured  # a score that some milestone certainly reaches

cdef struct Estimate:
    Solver solver
    const Candidates* candidates
    double* scores  # priors included
    double* distances  # squared, from the nearest anchor: the Newton decrement
    double* influence  # of an error in each score on the mean, in standard deviations
    double* tile
    Py_ssize_t first, last  # the candidates that may matter
    # Both are summed over the scores that were replaced, each times its influence.
    double changes, cubes


cdef inline double cubed(double square) noexcept nogil:
    return square * sqrt(square)


cdef inline double largest_error(const Estimate* estimate, double distance) noexcept nogil:
    """Twice a large sample's error at an accuracy of 80%, but no more than the quadratic term."""
    return min(0.5 * distance, 0.5 * cubed(distance) / sqrt(estimate.solver.model.n))


cdef bint move_anchor(Solver* solver, const double* statistic, double near) except -1 nogil:
    """Bring an anchor near, and make it home. The other stays, in case it is needed again."""
    cdef int _step
    solver.home = better_slot(solver, statistic)
    for _step in range(MOST_STEPS):
        if newton_direction(solver, &solver.anchors[solver.home], statistic) <= near:
            return True
        newton_step(solver, statistic, 1 - solver.home)
        solver.home = 1 - solver.home
    return False


cdef int make_milestones(Arena* arena, Milestones* milestones, const Candidates* candidates,
                         Py_ssize_t p) except -1 nogil:
    cdef Py_ssize_t j, size = count_tiles(candidates.size)
    milestones[0] = Milestones(size, doubles(arena, size * p), doubles(arena, size),
                               doubles(arena, size), doubles(arena, size), doubles(arena, size),
                               -INFINITY)
    fill(milestones.priors, -INFINITY, size)
    fill(milestones.distances, INFINITY, size)
    fill(milestones.highs, INFINITY, size)
    for j in range(size):
        copy(milestones.statistics + j * p, statistic_of(candidates, j * TILE, p), p)
    for j in range(candidates.size):
        milestones.priors[j // TILE] = max(milestones.priors[j // TILE], candidates.scores[j])
    return 0


cdef Py_ssize_t bracket(Estimate* estimate, Milestones* milestones) noexcept nogil:
    """Narrow each milestone's score with the home anchor. Returns the one with the highest low."""
    cdef Solver* solver = &estimate.solver
    cdef const Anchor* anchor = &solver.anchors[solver.home]
    cdef Py_ssize_t j, best = 0, p = solver.model.p
    cdef const double* statistic
    cdef double distance, score, error
    for j in range(milestones.size):
        statistic = milestones.statistics + j * p
        distance = newton_direction(solver, anchor, statistic)
        score = objective(anchor, statistic, p) + 0.5 * distance + milestones.priors[j]
        error = largest_error(estimate, distance)
        milestones.assured = max(milestones.assured, score - 0.5 * distance)
        if distance < milestones.distances[j]:
            milestones.lows[j], milestones.distances[j] = score - error, distance
        milestones.highs[j] = min(milestones.highs[j], score + error)
        if milestones.lows[j] > milestones.lows[best]:
            best = j
    return best


cdef double extra_wander(const Candidates* candidates, Py_ssize_t tile) noexcept nogil:
    """Tied patients flip together, and can carry a score anywhere. The last tile has no milestone
    at its end."""
    cdef Py_ssize_t end = min((tile + 1) * TILE, candidates.size - 1)
    if candidates.positions[end] - candidates.positions[tile * TILE] > TILE + TILE // 4:
        return INFINITY
    return 2 * WANDER if end == candidates.size - 1 else 0


cdef bint locate(Estimate* estimate, Milestones* milestones, const Anchor* start) except -1 nogil:
    """Find the range of candidates that may matter, and leave the home anchor at its best."""
    cdef Solver* solver = &estimate.solver
    cdef Py_ssize_t j, doubtful, _attempt, p = solver.model.p
    cdef Py_ssize_t best = bracket(estimate, milestones), first = milestones.size, last = 0
    cdef double least = 0
    if start != NULL:
        copy_anchor(&solver.anchors[solver.home], start, p)
        best = bracket(estimate, milestones)
    doubtful = best
    for _attempt in range(MOST_ANCHORS):
        if not move_anchor(solver, milestones.statistics + doubtful * p, p):
            return False
        best, doubtful = bracket(estimate, milestones), -1
        least = milestones.assured - DEPTH - WANDER
        for j in range(milestones.size):
            if (milestones.highs[j] > max(least, milestones.lows[j] + 2 * (DEPTH + WANDER))
                    and (doubtful < 0 or milestones.highs[j] > milestones.highs[doubtful])):
                doubtful = j
        if doubtful < 0:
            break
    for j in range(milestones.size):
        if milestones.highs[j] + extra_wander(estimate.candidates, j) > least or j == best:
            first, last = min(first, max(j - 1, 0)), j + 1
    estimate.first, estimate.last = first * TILE, min(last * TILE, estimate.candidates.size)
    estimate.candidates.path.position = estimate.candidates.positions[estimate.first]
    copy(estimate.candidates.path.statistic, milestones.statistics + first * p, p)
    return move_anchor(solver, milestones.statistics + best * p, p)


cdef int use_anchor(Estimate* estimate) except -1 nogil:
    """Rescore the candidates that are nearer to the present anchor than to any earlier one."""
    cdef const Anchor* anchor = &estimate.solver.anchors[estimate.solver.home]
    cdef const Ops* ops = estimate.solver.model.tiles.ops
    cdef Py_ssize_t tile, first, rows, i, j, k, p = estimate.solver.model.p
    cdef const double* statistic
    cdef double score, base = objective(anchor, anchor.mean, p)
    cdef double linear[TILE]
    cdef double squares[TILE]
    estimate.changes *= 0.5  # the latest checks say most about the errors that are left
    estimate.cubes *= 0.5
    for tile in range(count_tiles(estimate.last - estimate.first)):
        check_stop(estimate.solver.model.stop)
        first = estimate.first + tile * TILE
        rows = min(<Py_ssize_t>TILE, estimate.last - first)
        for i in range(rows):
            statistic = statistic_of(estimate.candidates, first + i, p)
            for k in range(p):
                estimate.tile[k * TILE + i] = statistic[k] - anchor.mean[k]
        ops.dot(estimate.tile, TILE, p, anchor.beta, linear)
        ops.longest(estimate.tile, TILE, p, anchor.root, squares)
        for i in range(rows):
            j = first + i
            if squares[i] >= estimate.distances[j]:
                continue
            score = base + linear[i] + 0.5 * squares[i] + estimate.candidates.scores[j]
            if estimate.influence[j] > 0:
                estimate.changes += estimate.influence[j] * fabs(score - estimate.scores[j])
                estimate.cubes += estimate.influence[j] * (cubed(estimate.distances[j])
                                                           - cubed(squares[i]))
            estimate.scores[j], estimate.distances[j] = score, squares[i]
    return 0


cdef double weigh_doubt(Estimate* estimate, Py_ssize_t* worst) noexcept nogil:
    """How far the scores' errors could move the mean, in standard deviations. `worst` gets the
    candidate that adds most to that. The range of those that may matter is narrowed."""
    cdef const double* weights = estimate.candidates.weights
    cdef const double* scores = estimate.scores
    cdef double* influence = estimate.influence
    cdef Py_ssize_t j, first = estimate.last, last = 0
    cdef double top = -INFINITY, total = 0, mean = 0, variance = 0, doubt = 0, largest = -1
    cdef double error, own, unit, assured = -INFINITY
    # The error for each cubed distance is never taken as less than a large sample's, or twice that
    # if there are rare levels, whose flips a check may not have met.
    cdef const Logistic* model = estimate.solver.model
    cdef double rate = max((0.5 if model.has_heavy else 0.25) / sqrt(model.n),
                           estimate.changes / (estimate.cubes + 1e-300))
    for j in range(estimate.first, estimate.last):
        top = max(top, scores[j])
        assured = max(assured, scores[j] - 0.5 * estimate.distances[j])  # the anchor's own fit
    for j in range(estimate.first, estimate.last):
        influence[j] = 0
        if scores[j] + 0.5 * estimate.distances[j] > assured - DEPTH:
            first, last = min(first, j), j + 1
            if scores[j] > top - DEPTH:
                influence[j] = exp(scores[j] - top)
                total += influence[j]
                mean += influence[j] * weights[2 * j]
    estimate.first, estimate.last, mean = first, last, mean / total
    for j in range(first, last):
        variance += influence[j] * (weights[2 * j] - mean) * (weights[2 * j] - mean)
    unit = 1 / (sqrt(variance * total) + 1e-15)
    for j in range(first, last):
        influence[j] *= unit * fabs(weights[2 * j] - mean)
        error = min(rate * cubed(estimate.distances[j]),
                    2 + largest_error(estimate, estimate.distances[j]))
        if scores[j] + error > top - DEPTH:
            own = -expm1(-error) * exp(min(scores[j] + error - top, 100.0))
            own *= unit * fabs(weights[2 * j] - mean)
            doubt += own
            if own > largest:
                worst[0], largest = j, own
    return doubt


cdef bint approximate_scores(Arena* arena, const Problem* problem, Candidates* candidates,
                             Constant* out) except -1 nogil:
    """Complete the scores, and leave a nearby fit in `out.beta`. If the check is never passed, it
    returns false and the scores are as they were."""
    cdef Estimate estimate
    cdef Milestones milestones
    cdef Solver* solver = &estimate.solver
    cdef Py_ssize_t anchors, worst = 0, size = candidates.size, p = problem.accuracy.p
    make_solver(arena, solver, problem.accuracy, False)
    make_milestones(arena, &milestones, candidates, p)
    estimate.candidates, estimate.tile = candidates, doubles(arena, p * TILE)
    estimate.scores, estimate.distances = doubles(arena, size), doubles(arena, size)
    estimate.influence, estimate.changes, estimate.cubes = doubles(arena, size), 0, 0
    if not locate(&estimate, &milestones, problem.accuracy.fitted):
        return False
    fill(estimate.distances + estimate.first, INFINITY, estimate.last - estimate.first)
    for anchors in range(MOST_ANCHORS):
        use_anchor(&estimate)
        if weigh_doubt(&estimate, &worst) < TOLERANCE and anchors > 0:
            fill(candidates.scores, -INFINITY, size)
            copy(candidates.scores + estimate.first, estimate.scores + estimate.first,
                 estimate.last - estimate.first)
            if out.beta != NULL:
                copy(out.beta, solver.anchors[solver.home].beta, p)
            return True
        if not move_anchor(solver, statistic_of(candidates, worst, p),
                           min(NEAR, 0.1 * estimate.distances[worst]) + 1e-12):
            break
    return False
