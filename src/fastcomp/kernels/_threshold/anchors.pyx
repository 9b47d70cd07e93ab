"""The posterior of two constant weights, from quadratic approximations about a few anchors.

An approximation's error grows as the cube of the distance from its anchor. Each new anchor shows
how large that error was, and anchors are added until what is left could not move the posterior's
mean much. docs/algorithms.md describes the check.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, sqrt

from fastcomp.kernels._core.linalg cimport quadratic
from fastcomp.kernels._core.machine cimport (
    TILE, Ops, check_stop, copy, count_tiles, doubles, fill, take,
)
from fastcomp.kernels._threshold.candidates cimport Path, statistic_of
from fastcomp.kernels._threshold.profile cimport (
    Anchor, Logistic, Solver, better_slot, make_solver, newton_direction, newton_step, objective,
    use_single_precision,
)

cdef double TOLERANCE = 0.02  # the estimated error of the mean, in posterior standard deviations
cdef double NEAR = 0.25  # the squared distance at which an anchor counts as on its candidate
cdef double DEPTH = 25  # a score that cannot come this close to the best does not matter
cdef enum:
    MOST_ANCHORS = 60
    MOST_STEPS = 30

# The first candidate of each tile, and what is known of its score.
cdef struct Milestones:
    Py_ssize_t size
    double* statistics
    double* priors  # the highest in the tile
    double* distances  # from the nearest anchor, which gave the low and the high
    double* lows
    double* highs
    double assured  # a score that some milestone certainly reaches

# A candidate that may matter.
cdef struct Contender:
    Py_ssize_t place  # among the candidates
    double weight  # of the first outcome
    double score  # priors included
    double distance  # squared, from the nearest anchor: the Newton decrement
    double influence  # of an error in the score on the mean, in standard deviations

cdef struct Estimate:
    Solver solver
    const Candidates* candidates
    Milestones milestones
    Contender* contenders
    Py_ssize_t size
    double* tile
    double mean
    double skew  # a typical patient's odds over those at an accuracy of 80%, and at least one
    double wander  # what a score may gain between milestones that few patients separate
    # Both are summed over the scores that were replaced, each times its influence.
    double changes, cubes


cdef inline double cubed(double square) noexcept nogil:
    return square * sqrt(square)


cdef inline double largest_error(const Estimate* estimate, double distance) noexcept nogil:
    """Twice a large sample's error at an accuracy of 80%, and more at a higher one, where the
    likelihood is further from a quadratic. It is never more than the quadratic term."""
    return 0.5 * min(distance, estimate.skew * cubed(distance) / sqrt(estimate.solver.model.n))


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
    for j in range(size):
        copy(milestones.statistics + j * p, statistic_of(candidates, j * TILE, p), p)
    for j in range(candidates.size):
        milestones.priors[j // TILE] = max(milestones.priors[j // TILE], candidates.scores[j])
    return 0


cdef const double* statistic_at(const Estimate* estimate, Py_ssize_t place) noexcept nogil:
    """A candidate's statistic, from its milestone if that is nearer than where the path stands."""
    cdef const Candidates* candidates = estimate.candidates
    cdef Py_ssize_t tile = place // TILE, p = estimate.solver.model.p
    cdef Path* path = candidates.path
    if not candidates.positions[tile * TILE] <= path.position <= candidates.positions[place]:
        path.position = candidates.positions[tile * TILE]
        copy(path.statistic, estimate.milestones.statistics + tile * p, p)
    return statistic_of(candidates, place, p)


cdef Py_ssize_t bracket(Estimate* estimate) noexcept nogil:
    """Narrow each milestone's score with the home anchor. Returns the one with the highest low."""
    cdef Solver* solver = &estimate.solver
    cdef Milestones* milestones = &estimate.milestones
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
            milestones.distances[j] = distance
            milestones.lows[j], milestones.highs[j] = score - error, score + error
        if milestones.lows[j] > milestones.lows[best]:
            best = j
    return best


cdef double typical_log_odds(const Solver* solver) noexcept nogil:
    """The root mean square of the patients' log-odds at the home anchor."""
    cdef const Logistic* model = solver.model
    return sqrt(fabs(quadratic(model.gram, solver.anchors[solver.home].beta, model.p)))


cdef double extra_wander(const Estimate* estimate, Py_ssize_t tile) noexcept nogil:
    """Tied patients flip together, and can carry a score anywhere. The last tile has no milestone
    at its end."""
    cdef const Candidates* candidates = estimate.candidates
    cdef Py_ssize_t end = min((tile + 1) * TILE, candidates.size - 1)
    if candidates.positions[end] - candidates.positions[tile * TILE] > TILE + TILE // 4:
        return INFINITY
    return estimate.wander if end == candidates.size - 1 else 0


cdef inline bint may_matter(const Estimate* estimate, Py_ssize_t tile, double least) noexcept nogil:
    """Whether a score in this tile could reach `least`, going by the milestones at its ends."""
    cdef const Milestones* milestones = &estimate.milestones
    cdef double high = max(milestones.highs[tile],
                           milestones.highs[min(tile + 1, milestones.size - 1)])
    return high + extra_wander(estimate, tile) > least


cdef int list_contenders(Arena* arena, Estimate* estimate, double least) except -1 nogil:
    cdef const Candidates* candidates = estimate.candidates
    cdef Py_ssize_t tile, j, tiles = 0
    for tile in range(estimate.milestones.size):
        tiles += may_matter(estimate, tile, least)
    estimate.contenders = <Contender*>take(arena, tiles * TILE * sizeof(Contender))
    estimate.size = 0
    for tile in range(estimate.milestones.size):
        if may_matter(estimate, tile, least):
            for j in range(tile * TILE, min((tile + 1) * TILE, candidates.size)):
                estimate.contenders[estimate.size] = Contender(j, candidates.weights[2 * j], 0,
                                                               INFINITY, 0)
                estimate.size += 1
    return 0


cdef inline bint is_peak(const Milestones* milestones, Py_ssize_t j) noexcept nogil:
    cdef double before = milestones.highs[max(j - 1, 0)]
    cdef double after = milestones.highs[min(j + 1, milestones.size - 1)]
    return milestones.highs[j] >= max(before, after)


cdef Py_ssize_t most_doubtful(const Milestones* milestones, double least,
                              double depth) noexcept nogil:
    """The milestone that most needs a nearer anchor, or -1. A distant peak is always visited,
    because skewed covariates can put its score far above the estimate of its high."""
    cdef Py_ssize_t j, doubtful = -1
    for j in range(milestones.size):
        if milestones.highs[j] <= milestones.lows[j] + 2 * depth:
            continue
        if milestones.highs[j] <= least and not is_peak(milestones, j):
            continue
        if doubtful < 0 or milestones.highs[j] > milestones.highs[doubtful]:
            doubtful = j
    return doubtful


cdef bint locate(Arena* arena, Estimate* estimate) except -1 nogil:
    """List the candidates that may matter, and leave the home anchor at the best milestone."""
    cdef Solver* solver = &estimate.solver
    cdef const Milestones* milestones = &estimate.milestones
    cdef Py_ssize_t _attempt, best = bracket(estimate), doubtful = best, p = solver.model.p
    cdef double log_odds, depth, least = 0
    for _attempt in range(MOST_ANCHORS):
        if not move_anchor(solver, milestones.statistics + doubtful * p, p):
            return False
        log_odds = typical_log_odds(solver)
        estimate.skew = max(estimate.skew, exp(min(log_odds, 50.0)) / 4)
        # A flip moves a score by that patient's log-odds, which can be larger in another mode, and
        # every rule is within half a tile of a milestone.
        estimate.wander = max(estimate.wander, 0.5 * TILE * (1 + log_odds))
        best = bracket(estimate)
        depth = DEPTH + estimate.wander
        least = milestones.assured - depth
        doubtful = most_doubtful(milestones, least, depth)
        if doubtful < 0:
            break
    list_contenders(arena, estimate, min(least, milestones.highs[best] - estimate.wander))
    return move_anchor(solver, milestones.statistics + best * p, p)


cdef int use_anchor(Estimate* estimate) except -1 nogil:
    """Rescore the contenders that are nearer to the present anchor than to any earlier one."""
    cdef const Anchor* anchor = &estimate.solver.anchors[estimate.solver.home]
    cdef const Ops* ops = estimate.solver.model.tiles.ops
    cdef Py_ssize_t tile, rows, i, k, p = estimate.solver.model.p
    cdef Contender* batch
    cdef Contender* own
    cdef const double* statistic
    cdef double score, base = objective(anchor, anchor.mean, p)
    cdef double linear[TILE]
    cdef double squares[TILE]
    estimate.changes *= 0.5  # the latest checks say most about the errors that are left
    estimate.cubes *= 0.5
    for tile in range(count_tiles(estimate.size)):
        check_stop(estimate.solver.model.stop)
        batch = estimate.contenders + tile * TILE
        rows = min(<Py_ssize_t>TILE, estimate.size - tile * TILE)
        for i in range(rows):
            statistic = statistic_at(estimate, batch[i].place)
            for k in range(p):
                estimate.tile[k * TILE + i] = statistic[k] - anchor.mean[k]
        ops.dot(estimate.tile, TILE, p, anchor.beta, linear)
        ops.longest(estimate.tile, TILE, p, anchor.root, squares)
        for i in range(rows):
            own = batch + i
            if squares[i] >= own.distance:
                continue
            score = base + linear[i] + 0.5 * squares[i] + estimate.candidates.scores[own.place]
            if own.influence > 0:
                estimate.changes += own.influence * fabs(score - own.score)
                estimate.cubes += own.influence * (cubed(own.distance) - cubed(squares[i]))
            own.score, own.distance = score, squares[i]
    return 0


cdef double drop_hopeless(Estimate* estimate) noexcept nogil:
    """Keep the contenders whose score could come close to the best. Returns the highest score."""
    cdef Contender* contenders = estimate.contenders
    cdef Py_ssize_t j, kept = 0
    cdef double top = -INFINITY, assured = -INFINITY
    for j in range(estimate.size):
        top = max(top, contenders[j].score)
        # That is the score at the anchor's own beta.
        assured = max(assured, contenders[j].score - 0.5 * contenders[j].distance)
    for j in range(estimate.size):
        contenders[kept] = contenders[j]
        kept += contenders[j].score + 0.5 * contenders[j].distance > assured - DEPTH
    estimate.size = kept
    return top


cdef double weigh_doubt(Estimate* estimate, Contender** worst) noexcept nogil:
    """How far the scores' errors could move the mean, in standard deviations. `worst` gets the
    contender that adds most to that."""
    cdef double top = drop_hopeless(estimate)
    cdef Contender* own
    cdef Py_ssize_t j
    cdef double total = 0, mean = 0, variance = 0, doubt = 0, largest = -1
    cdef double error, share, unit, lever
    # The error for each cubed distance is never taken as less than a large sample's, or twice that
    # if there are rare levels, whose flips a check may not have met.
    cdef const Logistic* model = estimate.solver.model
    cdef double rate = max((0.5 if model.has_heavy else 0.25) * estimate.skew / sqrt(model.n),
                           estimate.changes / (estimate.cubes + 1e-300))
    for j in range(estimate.size):
        own = &estimate.contenders[j]
        own.influence = exp(own.score - top) if own.score > top - DEPTH else 0
        total += own.influence
        mean += own.influence * own.weight
    estimate.mean = mean = mean / total
    for j in range(estimate.size):
        own = &estimate.contenders[j]
        variance += own.influence * (own.weight - mean) * (own.weight - mean)
    unit = 1 / (sqrt(variance * total) + 1e-15)
    for j in range(estimate.size):
        own = &estimate.contenders[j]
        own.influence *= unit * fabs(own.weight - mean)
    for j in range(estimate.size):
        own = &estimate.contenders[j]
        lever = unit * fabs(own.weight - mean)
        error = min(rate * cubed(own.distance), 2 + largest_error(estimate, own.distance))
        # A false peak that stands alone would otherwise have no lever, and hide every rival.
        if own.score == top and error > 1:
            worst[0] = own
            return INFINITY
        if own.score + error > top - DEPTH:
            share = -expm1(-error) * exp(min(own.score + error - top, 100.0)) * lever
            doubt += share
            if share > largest:
                worst[0], largest = own, share
    return doubt


cdef void guess_beta(Estimate* estimate, double* beta) noexcept nogil:
    """One Newton step from an anchor, for the rule of the posterior mean."""
    cdef Solver* solver = &estimate.solver
    cdef const Candidates* candidates = estimate.candidates
    cdef Py_ssize_t j, place = 0
    while place + 1 < candidates.size and candidates.weights[2 * place] < estimate.mean:
        place += 1
    cdef const double* statistic = statistic_at(estimate, place)
    cdef const Anchor* anchor = &solver.anchors[better_slot(solver, statistic)]
    newton_direction(solver, anchor, statistic)
    for j in range(solver.model.p):
        beta[j] = anchor.beta[j] + solver.step[j]


cdef bint approximate_scores(Arena* arena, const Problem* problem, Candidates* candidates,
                             Constant* out) except -1 nogil:
    """Complete the scores, and leave a nearby fit in `out.beta`. If the check is never passed, it
    returns false and the scores are as they were."""
    cdef Estimate estimate
    cdef Solver* solver = &estimate.solver
    cdef Contender* worst = NULL
    cdef Py_ssize_t anchors, j, p = problem.accuracy.p
    make_solver(arena, solver, problem.accuracy, False)
    use_single_precision(arena, solver)
    make_milestones(arena, &estimate.milestones, candidates, p)
    estimate.candidates, estimate.tile = candidates, doubles(arena, p * TILE)
    estimate.changes = estimate.cubes = estimate.wander = 0
    estimate.skew = 1
    if not locate(arena, &estimate):
        return False
    for anchors in range(MOST_ANCHORS):
        use_anchor(&estimate)
        if weigh_doubt(&estimate, &worst) < TOLERANCE and anchors > 0:
            fill(candidates.scores, -INFINITY, candidates.size)
            for j in range(estimate.size):
                candidates.scores[estimate.contenders[j].place] = estimate.contenders[j].score
            if out.beta != NULL:
                guess_beta(&estimate, out.beta)
            return True
        if not move_anchor(solver, statistic_at(&estimate, worst.place),
                           min(NEAR, 0.1 * worst.distance) + 1e-6):
            break
    return False
