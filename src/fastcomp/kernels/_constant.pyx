"""Constant weights: Algorithm 1 on a grid, and the exact sweep over two outcomes' thresholds."""

from cython.parallel cimport prange
from libc.math cimport INFINITY, exp, fabs, isinf, log
from libc.stddef cimport ptrdiff_t

from fastcomp.kernels._agreement cimport (
    Boundary, Scanner, commit, make_boundary, make_scanner, scan, threshold,
)
from fastcomp.kernels._profile cimport (
    Score, Solver, hasten_move, make_solver, middle, quick_bounds, refine, settled, tie,
)
from fastcomp.kernels._runtime cimport (
    Arena, check_stop, copy, doubles, fill, indices, inner, release, take,
)

cdef double SAME_THRESHOLD = 1e-11  # equal patients can differ by rounding
# The error allowed in a term of the posterior, relative to the largest. In a large cohort the
# strict one would cost a pass for each of thousands of terms.
cdef double NEGLIGIBLE = 1e-9
cdef double NEGLIGIBLE_IF_LARGE = 1e-3
cdef enum:
    LARGE = 20000
    GRID_BLOCK = 256

# The sweep's statistic, as patients flip in turn. Replaying flips saves a row for each rule.
cdef struct Path:
    const double* design
    ptrdiff_t* patients
    double* signs
    double* statistic
    Py_ssize_t length, position

# Rules to compare. `scores` starts as what is added to each one's profile log-likelihood.
cdef struct Candidates:
    Py_ssize_t size
    double* statistics  # NULL if they lie along a path
    double* scores
    double* weights
    Path* path
    ptrdiff_t* positions

cdef struct Event:
    double threshold
    Py_ssize_t patient


cdef const double* statistic_of(const Candidates* candidates, Py_ssize_t j,
                                Py_ssize_t p) noexcept nogil:
    """Valid until the next call."""
    if candidates.statistics != NULL:
        return candidates.statistics + j * p
    cdef Path* path = candidates.path
    cdef Py_ssize_t flip, target = candidates.positions[j]
    cdef double direction = 1 if target > path.position else -1
    for flip in range(min(target, path.position), max(target, path.position)):
        add_row(path, path.patients[flip], direction * path.signs[flip], p)
    path.position = target
    return path.statistic


cdef inline void add_row(Path* path, Py_ssize_t i, double sign, Py_ssize_t p) noexcept nogil:
    cdef const double* row = path.design + i * p
    cdef double* statistic = path.statistic
    cdef Py_ssize_t k
    for k in range(p):
        statistic[k] += sign * row[k]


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
                   double depth, Constant* out) except -1 nogil:
    """Complete the scores that matter; those more than `depth` below the best may become -inf."""
    cdef Solver solver
    cdef Score score
    cdef Py_ssize_t j, p = problem.accuracy.p
    cdef const double* statistic
    cdef double best, deficit
    cdef double negligible = NEGLIGIBLE if problem.n <= LARGE else NEGLIGIBLE_IF_LARGE
    make_solver(arena, &solver, problem.accuracy)
    bound_the_best(&solver, candidates, &best)
    for j in range(candidates.size):
        check_stop(problem.stop)
        statistic = statistic_of(candidates, j, p)
        quick_bounds(&solver, statistic, &score)
        if score.high == 0:  # out of the bounds' reach, and the next candidate is further still
            hasten_move(&solver)
        while True:
            deficit = best - score.high - candidates.scores[j]
            if deficit > depth + 2 * tie():
                candidates.scores[j] = -INFINITY
                break
            if settled(&score) or (average and score.high - score.low < negligible * exp(deficit)):
                candidates.scores[j] += middle(&score)
                best = max(best, candidates.scores[j])
                break
            refine(&solver, statistic, &score, True)
    out.unconverged = solver.unconverged
    return 0


cdef Py_ssize_t choose(Arena* arena, const Problem* problem, Candidates* candidates, bint average,
                       double depth, Constant* out) except -1 nogil:
    """Set the weights to the first maximum's, or to the mean under exp(scores)."""
    cdef Py_ssize_t j, k, best = 0, outcomes = problem.outcomes
    cdef double mass, total = 0
    score_all(arena, problem, candidates, average, 30 if average else depth, out)
    for j in range(candidates.size):
        if candidates.scores[j] > candidates.scores[best] + tie():
            best = j
    out.score = candidates.scores[best]
    copy(out.weights, candidates.weights + best * outcomes, outcomes)
    if average:
        fill(out.weights, 0, outcomes)
        for j in range(candidates.size):
            mass = exp(candidates.scores[j] - out.score)
            total += mass
            for k in range(outcomes):
                out.weights[k] += mass * candidates.weights[j * outcomes + k]
        for k in range(outcomes):
            out.weights[k] /= total
    return best


cdef int scan_block(const Boundary* boundary, Candidates* candidates,
                    Py_ssize_t first) except -1 nogil:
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
            candidates.scores[j] = problem.tilt[agreeing]
    finally:
        release(&arena)
    return 0


cdef int search_grid(const Problem* problem, const double* grid, Py_ssize_t size, bint average,
                     int n_threads, Constant* out) except -1 nogil:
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


cdef Event* merge_sort(Event* events, Event* spare, Py_ssize_t size) noexcept nogil:
    """Stable and free of erratic branches. Returns whichever buffer holds the result."""
    cdef Py_ssize_t run = 1, first, left, right, left_end, right_end, target
    cdef bint from_right
    while run < size:
        first = 0
        while first < size:
            left = target = first
            right = left_end = min(first + run, size)
            first = right_end = min(first + 2 * run, size)
            while left < left_end and right < right_end:
                from_right = events[right].threshold < events[left].threshold
                spare[target] = events[left + from_right * (right - left)]
                target += 1
                right += from_right
                left += 1 - from_right
            if left == left_end:
                left = right
            for target in range(target, right_end):
                spare[target] = events[left]
                left += 1
        events, spare = spare, events
        run *= 2
    return events

# A walk along the first weight, from 0 to 1.
cdef struct Walk:
    const Problem* problem
    Candidates candidates
    double* ends  # of each candidate's interval
    Path path
    Py_ssize_t agreeing
    bint average


cdef inline void flip_patient(Walk* walk, Py_ssize_t i, int sign) noexcept nogil:
    walk.agreeing += sign
    walk.path.patients[walk.path.length], walk.path.signs[walk.path.length] = i, sign
    walk.path.length += 1


cdef void add_candidate(Walk* walk, double low, double high, double rest) noexcept nogil:
    """The current rule holds from weight `low` to `high`; `rest` is one minus the midpoint."""
    cdef Candidates* candidates = &walk.candidates
    cdef Py_ssize_t j = candidates.size
    if walk.average and high <= low:
        return
    candidates.positions[j] = walk.path.length
    candidates.scores[j] = walk.problem.tilt[walk.agreeing]
    if walk.average:  # the prior is uniform
        candidates.scores[j] += log(high - low)
    candidates.weights[2 * j], candidates.weights[2 * j + 1] = 0.5 * (low + high), rest
    walk.ends[2 * j], walk.ends[2 * j + 1] = low, high
    candidates.size += 1


cdef inline void balance(const Walk* walk, const Event* event, double* weights) noexcept nogil:
    """The weights at which this patient's contrasts cancel."""
    cdef const double* contrasts = walk.problem.contrasts + 2 * event.patient
    cdef double total = fabs(contrasts[0]) + fabs(contrasts[1])
    weights[0], weights[1] = fabs(contrasts[1]) / total, fabs(contrasts[0]) / total


cdef void cross(Walk* walk, const Event* events, Py_ssize_t size) noexcept nogil:
    """Pass patients who share a threshold. On it D = 0 treats them all, which can be a rule
    of its own, unless rounding keeps some D below zero."""
    cdef const Problem* problem = walk.problem
    cdef Py_ssize_t j, i, rising = 0
    cdef bint attained = True
    cdef double weights[2]
    balance(walk, events, weights)
    weights[1] = 1 - weights[0]
    for j in range(size):
        i = events[j].patient
        attained &= inner(problem.contrasts + 2 * i, weights, 2) >= 0
        if problem.contrasts[2 * i + 1] < 0:
            rising += 1
            flip_patient(walk, i, 2 * problem.treated[i] - 1)
    if attained and (0 < rising < size or isinf(events[0].threshold)):
        add_candidate(walk, weights[0], weights[0], weights[1])
    for j in range(size):
        i = events[j].patient
        if problem.contrasts[2 * i + 1] >= 0:
            flip_patient(walk, i, 1 - 2 * problem.treated[i])


cdef int list_intervals(Arena* arena, Walk* walk) except -1 nogil:
    cdef const Problem* problem = walk.problem
    cdef Py_ssize_t i, first = 0, last, size = 0, p = problem.accuracy.p
    cdef Event* events = <Event*>take(arena, problem.n * sizeof(Event))
    cdef const double* contrasts
    cdef double left[2]
    cdef double right[2]
    cdef bint agrees
    walk.path = Path(problem.accuracy.design, NULL, NULL, doubles(arena, p), 0, 0)
    walk.agreeing = 0
    for i in range(problem.n):
        contrasts = problem.contrasts + 2 * i
        agrees = (contrasts[1] >= 0) == problem.treated[i]
        add_row(&walk.path, i, agrees, p)
        walk.agreeing += agrees
        events[size].patient = i
        size += (contrasts[0] >= 0) != (contrasts[1] >= 0)
    for i in range(size):
        events[i].threshold = threshold(problem.contrasts + 2 * events[i].patient)
    events = merge_sort(events, <Event*>take(arena, size * sizeof(Event)), size)
    walk.candidates = Candidates(0, NULL, doubles(arena, size + 1), doubles(arena, 2 * (size + 1)),
                                 &walk.path, indices(arena, size + 1))
    walk.path.patients, walk.path.signs = indices(arena, size), doubles(arena, size)
    walk.ends = doubles(arena, 2 * (size + 1))
    left[0], left[1] = 0, 1
    while first < size:
        last = first
        while (last + 1 < size
               and events[last + 1].threshold <= events[last].threshold + SAME_THRESHOLD):
            last += 1
        balance(walk, &events[first], right)
        if events[first].threshold > -INFINITY:
            add_candidate(walk, left[0], right[0], 0.5 * (left[1] + right[1]))
        cross(walk, events + first, last + 1 - first)
        balance(walk, &events[last], left)
        first = last + 1
    if size == 0 or events[size - 1].threshold < INFINITY:
        add_candidate(walk, left[0], 1, 0.5 * left[1])
    return 0


cdef int sweep(const Problem* problem, bint average, double depth, Constant* out) except -1 nogil:
    """With a positive `depth`, low and high span every interval that close to the maximum."""
    cdef Arena arena
    cdef Walk walk
    cdef Py_ssize_t j, best
    arena.last = NULL
    walk.problem, walk.average = problem, average
    try:
        list_intervals(&arena, &walk)
        best = choose(&arena, problem, &walk.candidates, average, depth, out)
        out.low, out.high = walk.ends[2 * best], walk.ends[2 * best + 1]
        for j in range(walk.candidates.size if depth > 0 else 0):
            if walk.candidates.scores[j] >= out.score - depth - tie():
                out.low = min(out.low, walk.ends[2 * j])
                out.high = max(out.high, walk.ends[2 * j + 1])
    finally:
        release(&arena)
    return 0


cdef int shortfall(const Problem* problem, double weight, double* out) except -1 nogil:
    """The least `depth` at which the sweep's interval holds this first weight."""
    cdef Arena arena
    cdef Walk walk
    cdef Candidates side
    cdef Constant below, above
    cdef Py_ssize_t split = 0
    cdef double shared
    arena.last = NULL
    walk.problem, walk.average = problem, False
    try:
        list_intervals(&arena, &walk)
        while split + 1 < walk.candidates.size and walk.ends[2 * split + 1] < weight:
            split += 1
        below.weights = above.weights = doubles(&arena, 2)
        side, shared = walk.candidates, walk.candidates.scores[split]
        side.size = split + 1
        choose(&arena, problem, &side, False, 0, &below)
        side = Candidates(walk.candidates.size - split, NULL, side.scores + split,
                          side.weights + 2 * split, side.path, side.positions + split)
        side.scores[0] = shared
        choose(&arena, problem, &side, False, 0, &above)
        out[0] = fabs(above.score - below.score)
    finally:
        release(&arena)
    return 0
