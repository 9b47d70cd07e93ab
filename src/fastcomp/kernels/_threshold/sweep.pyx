"""Two constant weights, exactly: sweep over the thresholds at which patients change arm."""

from libc.math cimport INFINITY, fabs, isinf, log
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy

from fastcomp.kernels._core.machine cimport Arena, copy, doubles, indices, inner, release, take
from fastcomp.kernels._threshold.candidates cimport Candidates, Path, choose
from fastcomp.kernels._threshold.problem cimport BoundProblem
from fastcomp.kernels._threshold.profile cimport sum_agreeing
from fastcomp.kernels._threshold.recommend cimport threshold

from fastcomp._runtime import constants

cdef double SAME_THRESHOLD = constants.SAME_THRESHOLD
cdef enum:
    FEW = 24  # up to this many events are sorted by insertion

# The threshold at which one patient changes arm.
cdef struct Event:
    double threshold
    Py_ssize_t patient

# A walk along the first weight, from 0 to 1.
cdef struct Walk:
    const Problem* problem
    Candidates candidates
    double* ends  # of each candidate's interval
    Path path
    Py_ssize_t agreeing
    bint average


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


cdef inline void insertion_sort(Event* events, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, place
    cdef Event event
    for i in range(1, size):
        event, place = events[i], i
        while place > 0 and event.threshold < events[place - 1].threshold:
            events[place] = events[place - 1]
            place -= 1
        events[place] = event


cdef inline Py_ssize_t bucket_of(double value, double centre, double spread,
                                 Py_ssize_t buckets) noexcept nogil:
    """It never falls as the value rises, for each operation rounds monotonically."""
    cdef double share = 1 - 1 / (1 + fabs(value - centre) / spread)
    return <Py_ssize_t>(0.5 * (buckets - 1) * (1 + (share if value > centre else -share)))


cdef Event* sort_events(Arena* arena, Event* events, Py_ssize_t size) except NULL nogil:
    """Deal the events into buckets in order, and sort each. `events` is overwritten."""
    cdef Event* dealt = <Event*>take(arena, size * sizeof(Event))
    cdef Py_ssize_t i, count, bucket, first = 0, buckets = size + 1
    cdef ptrdiff_t* ends = indices(arena, buckets)
    cdef ptrdiff_t* own = indices(arena, size)
    cdef double centre = 0, spread = 1e-100
    for i in range(size):
        centre += max(-50.0, min(50.0, events[i].threshold))
    centre /= max(size, 1)
    for i in range(size):
        spread += min(50.0, fabs(events[i].threshold - centre))
    spread *= 2.0 / max(size, 1)
    for i in range(size):
        own[i] = bucket_of(events[i].threshold, centre, spread, buckets)
        ends[own[i]] += 1
    for bucket in range(buckets):
        ends[bucket], first = first, first + ends[bucket]
    for i in range(size):
        dealt[ends[own[i]]] = events[i]
        ends[own[i]] += 1
    first = 0
    for bucket in range(buckets):
        count = ends[bucket] - first
        if count > FEW and merge_sort(dealt + first, events, count) == events:
            memcpy(dealt + first, events, count * sizeof(Event))
        first = ends[bucket]
    insertion_sort(dealt, size)  # which moves nothing beyond its bucket
    return dealt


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
    candidates.scores[j] = walk.problem.count_prior[walk.agreeing]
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
    """Sort the thresholds, and list the rule that holds between each and the next."""
    cdef const Problem* problem = walk.problem
    cdef Py_ssize_t i, first = 0, last, size = 0, p = problem.accuracy.p
    cdef Event* events = <Event*>take(arena, problem.n * sizeof(Event))
    cdef const double* contrasts
    cdef double left[2]
    cdef double right[2]
    cdef unsigned char* agree = <unsigned char*>take(arena, problem.n)
    for i in range(problem.n):
        contrasts = problem.contrasts + 2 * i
        agree[i] = (contrasts[1] >= 0) == problem.treated[i]
        events[size].patient = i
        size += (contrasts[0] >= 0) != (contrasts[1] >= 0)
    walk.path = Path(problem.accuracy, NULL, NULL, doubles(arena, p), 0, 0)
    walk.agreeing = sum_agreeing(problem.accuracy, agree, walk.path.statistic)
    for i in range(size):
        events[i].threshold = threshold(problem.contrasts + 2 * events[i].patient)
    events = sort_events(arena, events, size)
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


cdef int sweep(const Problem* problem, bint average, bint rough, Constant* out) except -1 nogil:
    """The middle of the best stretch of the first weight, or the posterior mean."""
    cdef Arena arena
    cdef Walk walk
    cdef Py_ssize_t best
    arena.last = NULL
    walk.problem, walk.average = problem, average
    try:
        list_intervals(&arena, &walk)
        best = choose(&arena, problem, &walk.candidates, average, rough, 0, out)
        out.low, out.high = walk.ends[2 * best], walk.ends[2 * best + 1]
    finally:
        release(&arena)
    return 0


cdef int shortfall(const Problem* problem, double weight, double* out) except -1 nogil:
    """The least depth below the best score at which the stretches span this first weight."""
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
        choose(&arena, problem, &side, False, False, 0, &below)
        side = Candidates(walk.candidates.size - split, NULL, side.scores + split,
                          side.weights + 2 * split, side.path, side.positions + split)
        side.scores[0] = shared
        choose(&arena, problem, &side, False, False, 0, &above)
        out[0] = fabs(above.score - below.score)
    finally:
        release(&arena)
    return 0


def score_stretches(BoundProblem problem, double depth, double[:, ::1] ends, double[::1] scores):
    """Write each stretch's ends and score, and return their number. A score more than `depth`
    below the best may be -inf."""
    cdef Arena arena
    cdef Walk walk
    cdef Constant best
    arena.last = NULL
    walk.problem, walk.average = &problem.problem, False
    try:
        with nogil:
            list_intervals(&arena, &walk)
            best.weights = doubles(&arena, 2)
            choose(&arena, walk.problem, &walk.candidates, False, False, depth, &best)
            copy(&ends[0, 0], walk.ends, 2 * walk.candidates.size)
            copy(&scores[0], walk.candidates.scores, walk.candidates.size)
    finally:
        release(&arena)
    return walk.candidates.size


def shortfall_of(BoundProblem problem, double weight):
    cdef double depth = 0
    with nogil:
        shortfall(&problem.problem, weight, &depth)
    return depth
