"""Choose among many rules, computing a profile likelihood only where bounds leave it in doubt."""

from libc.math cimport INFINITY, exp

from fastcomp.kernels._core.machine cimport check_stop, copy, fill, prefetch
from fastcomp.kernels._threshold.bounds cimport (
    Score, hasten_move, middle, quick_bounds, refine, settled,
)
from fastcomp.kernels._threshold.profile cimport Solver, make_solver

from fastcomp._runtime import constants

cdef double TIE = constants.TIE
# The error allowed in a term of the posterior, relative to the largest. In a large cohort the
# strict one would cost a pass for each of thousands of terms.
cdef double NEGLIGIBLE = 1e-9
cdef double NEGLIGIBLE_IF_LARGE = 1e-3
# A rough sum also takes any score whose bounds are this close. Its term is then within 5% of the
# truth, and such errors move the mean by at most a twentieth of a standard deviation.
cdef double ROUGH_WIDTH = 0.095
cdef enum:
    LARGE = 20000
    AHEAD = 12  # flips


cdef inline void negate(double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        values[j] = -values[j]


cdef const double* statistic_of(const Candidates* candidates, Py_ssize_t j,
                                Py_ssize_t p) noexcept nogil:
    """Valid until the next call."""
    if candidates.statistics != NULL:
        return candidates.statistics + j * p
    cdef Path* path = candidates.path
    cdef const double* design = path.model.design
    cdef Py_ssize_t k, target = candidates.positions[j]
    cdef Py_ssize_t first = min(target, path.position), last = max(target, path.position)
    cdef bint backwards = target < path.position
    if target + AHEAD < path.length:  # the rows come in no order that the processor could guess
        for k in range(0, p + 7, 8):
            prefetch(design + path.patients[target + AHEAD] * p + k)
    if backwards:
        negate(path.statistic, p)
    path.model.tiles.ops.add_rows(design, p, path.patients + first, path.signs + first,
                                  last - first, path.statistic)
    if backwards:
        negate(path.statistic, p)
    path.position = target
    return path.statistic


cdef Py_ssize_t likely_best(Solver* solver, const Candidates* candidates, Py_ssize_t first,
                            Py_ssize_t last, Py_ssize_t stride, bint from_zero) noexcept nogil:
    """By the quadratic approximation. At beta = 0 it is a lower bound; elsewhere it is trusted
    only where the true lower bound is close to it."""
    cdef Py_ssize_t j = max(0, first), best = j
    cdef double guess, top = -INFINITY
    cdef Score score
    while j < min(last, candidates.size):
        guess = quick_bounds(solver, statistic_of(candidates, j, solver.model.p), &score)
        if not from_zero:
            guess = min(guess, 2 * score.low - guess + 10)
        guess += candidates.scores[j]
        if guess > top:
            best, top = j, guess
        j += stride
    return best


cdef int bound_the_best(Solver* solver, const Candidates* candidates,
                        double* best) except -1 nogil:
    """Close in on the maximum, for a good score early lets the bounds dismiss the rest."""
    cdef Py_ssize_t attempt, j = 0, reach = candidates.size, stride = 1 + reach // 64
    cdef const double* statistic
    cdef Score score
    best[0] = -INFINITY
    for attempt in range(3):
        j = likely_best(solver, candidates, j - reach, j + reach, stride, attempt == 0)
        statistic = statistic_of(candidates, j, solver.model.p)
        quick_bounds(solver, statistic, &score)
        while score.high - score.low > 1e-3 or (attempt == 0 and score.refinements < 2):
            refine(solver, statistic, &score, True)
        best[0] = max(best[0], score.low + candidates.scores[j])
        if attempt == 0:
            stride = 1 + reach // 128
        else:
            reach, stride = 4 * stride, 1
    return 0


cdef int score_all(Arena* arena, const Problem* problem, Candidates* candidates, bint average,
                   bint rough, double depth, Constant* out) except -1 nogil:
    """Complete the scores that matter; those more than `depth` below the best may become -inf."""
    cdef Solver solver
    cdef Score score
    cdef Py_ssize_t j, p = problem.accuracy.p
    cdef const double* statistic
    cdef double best, deficit, width, enough = ROUGH_WIDTH if rough else 0
    cdef double negligible = NEGLIGIBLE_IF_LARGE if rough or problem.n > LARGE else NEGLIGIBLE
    make_solver(arena, &solver, problem.accuracy, True)
    bound_the_best(&solver, candidates, &best)
    for j in range(candidates.size):
        check_stop(problem.stop)
        statistic = statistic_of(candidates, j, p)
        quick_bounds(&solver, statistic, &score)
        if score.high == 0:  # out of the bounds' reach, and the next candidate is further still
            hasten_move(&solver)
        while True:
            deficit = best - score.high - candidates.scores[j]
            if deficit > depth + 2 * TIE:
                candidates.scores[j] = -INFINITY
                break
            width = score.high - score.low
            if settled(&score) or (average and width < max(enough, negligible * exp(deficit))):
                candidates.scores[j] += middle(&score)
                best = max(best, candidates.scores[j])
                break
            refine(&solver, statistic, &score, True)
    out.unconverged = solver.unconverged
    return 0


cdef Py_ssize_t choose(Arena* arena, const Problem* problem, Candidates* candidates, bint average,
                       bint rough, double depth, Constant* out) except -1 nogil:
    score_all(arena, problem, candidates, average, rough, 30 if average else depth, out)
    return summarise(candidates, problem.outcomes, average, out)


cdef Py_ssize_t summarise(const Candidates* candidates, Py_ssize_t outcomes, bint average,
                          Constant* out) noexcept nogil:
    """Set the weights to the first maximum's, or to the mean under exp(scores). Returns where
    that maximum is."""
    cdef Py_ssize_t j, k, best = 0
    cdef double mass, total = 0
    for j in range(candidates.size):
        if candidates.scores[j] > candidates.scores[best] + TIE:
            best = j
    out.score = candidates.scores[best]
    copy(out.weights, candidates.weights + best * outcomes, outcomes)
    if average:
        fill(out.weights, 0, outcomes)
        for j in range(candidates.size):
            if candidates.scores[j] == -INFINITY:
                continue
            mass = exp(candidates.scores[j] - out.score)
            total += mass
            for k in range(outcomes):
                out.weights[k] += mass * candidates.weights[j * outcomes + k]
        for k in range(outcomes):
            out.weights[k] /= total
    return best
