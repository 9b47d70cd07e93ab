"""Chains that tune themselves. fastcomp.reference._threshold.sampler is the readable account."""

from libc.math cimport exp, log

from fastcomp.kernels._core.linalg cimport cholesky, invert_lower, solve_with_root
from fastcomp.kernels._core.machine cimport check_stop, copy, doubles, inner, release
from fastcomp.kernels._core.random cimport random_standard_normal, random_standard_uniform
from fastcomp.kernels._threshold.chain cimport Chain, advance, best_score, make_chain
from fastcomp.kernels._threshold.recommend cimport threshold
from fastcomp.kernels._threshold.tuning cimport (
    RIDGE, SHAPED, SLOPES, Move, Tuning, close_window, draw_scale, ends_window, make_tuning,
    observe, warm_up_power,
)

from fastcomp._runtime import constants

cdef double PIVOT_REACH = constants.PIVOT_REACH
cdef double PIVOT_RIDGE = constants.PIVOT_RIDGE
cdef Py_ssize_t WARM_UP_TENTHS = constants.WARM_UP_TENTHS


cdef double log_prior(const Sampling* sampling, const double* theta, Py_ssize_t rows,
                      Py_ssize_t d) noexcept nogil:
    """Dirichlet weights for the mean patient, and normal slopes with their spread integrated
    out."""
    cdef Py_ssize_t k
    cdef double uniform = 0, odds = 1, squares = 0, slopes = rows * (d - 1)
    if not sampling.prior:
        return 0
    for k in range(rows):
        uniform += theta[k * d]
        odds += exp(theta[k * d])
        squares += inner(theta + k * d + 1, theta + k * d + 1, d - 1)
    uniform -= (rows + 1) * log(odds)
    if d == 1:
        return uniform
    return (sampling.concentration * uniform
            - 0.5 * squares / (sampling.largest_spread * sampling.largest_spread)
            - 0.5 * slopes * log(squares + slopes * sampling.smallest_spread
                                 * sampling.smallest_spread))


cdef void keep(const Chain* chain, const Sampling* sampling, Py_ssize_t done, Py_ssize_t total,
               Py_ssize_t* kept, Run* run) noexcept nogil:
    """Store the state as often as evenly spaced thinning asks, `done` steps into `total`."""
    while sampling.average and (kept[0] + 1) * total <= done * sampling.kept:
        copy(run.samples + kept[0] * chain.size, chain.current.theta, chain.size)
        kept[0] += 1


cdef int find_pivot(Arena* arena, const Boundary* boundary, double centre,
                    double* pivot) except -1 nogil:
    """The linear fit of the patients' thresholds. Stretching theta about it barely moves the
    decision boundary."""
    cdef Py_ssize_t place, j, k, d = boundary.problem.d
    cdef double* gram = doubles(arena, d * d)
    cdef const double* x
    cdef double target, weight
    for place in range(boundary.size):
        x = boundary.problem.utility + boundary.patients[place] * d
        target = threshold(boundary.problem.contrasts + 2 * boundary.patients[place])
        target = max(-PIVOT_REACH, min(PIVOT_REACH, target))
        weight = 1 / (1 + (target - centre) * (target - centre))
        weight *= weight
        if boundary.twins != NULL:
            weight *= boundary.twins[place]
        for j in range(d):
            pivot[j] += weight * target * x[j]
            for k in range(j + 1):
                gram[j * d + k] += weight * x[j] * x[k]
    for j in range(d):
        gram[j * d + j] += PIVOT_RIDGE
    cholesky(gram, d, 1e-15, False, boundary.problem.stop)
    invert_lower(gram, d, boundary.problem.stop)
    solve_with_root(gram, d, pivot)
    return 0


cdef double plain_move(Chain* chain, int move, double scale, const double* noise,
                       const double* root, const double* pivot) noexcept nogil:
    """Fill in the proposal, and return the log of the move's Jacobian."""
    cdef Py_ssize_t j, size = chain.size, rows = chain.boundary.problem.outcomes - 1
    cdef const double* theta = chain.current.theta
    cdef double* proposal = chain.proposal.theta
    cdef double log_stretch, stretch
    if move == SHAPED:
        for j in range(size):
            proposal[j] = theta[j] + scale * inner(root + j * size, noise, j + 1)
        return 0
    log_stretch = scale * noise[0]
    stretch = exp(log_stretch)
    if move == RIDGE:
        for j in range(size):
            proposal[j] = pivot[j] + (theta[j] - pivot[j]) * stretch
        return size * log_stretch
    for j in range(size):
        proposal[j] = theta[j] * stretch
    for j in range(rows):
        proposal[j * (size // rows)] = theta[j * (size // rows)]
    return (size - rows) * log_stretch


cdef int run_adaptive(Arena* arena, Chain* chain, const Sampling* sampling, bitgen_t* stream,
                      Run* run) except -1 nogil:
    """Warm up on a likelihood that sharpens, while tuning the three moves; then keep samples."""
    cdef Py_ssize_t size = chain.size, rows = chain.boundary.problem.outcomes - 1
    cdef Py_ssize_t t, j, d = size // rows, kept = 0
    cdef Py_ssize_t warm_up = sampling.length * WARM_UP_TENTHS // 10
    cdef bint accepted
    cdef double log_threshold, power, new_prior
    cdef double prior = log_prior(sampling, chain.current.theta, rows, d)
    cdef double* noise = doubles(arena, size)
    cdef double* pivot = doubles(arena, size)
    cdef Tuning tuning
    cdef Move move
    make_tuning(arena, &tuning, chain.current.theta, size)
    if rows == 1 and d > 1:
        find_pivot(arena, chain.boundary, chain.current.theta[0], pivot)
    for t in range(sampling.length):
        check_stop(chain.solver.model.stop)
        move = SHAPED if d == 1 else RIDGE if t % 4 == 1 else SLOPES if t % 8 == 3 else SHAPED
        for j in range(size if move == SHAPED else 1):
            noise[j] = random_standard_normal(stream)
        log_threshold = -plain_move(chain, move, draw_scale(&tuning, move, stream), noise,
                                    tuning.root, pivot)
        log_threshold += log(random_standard_uniform(stream))
        accepted = (inner(chain.proposal.theta, chain.proposal.theta, size)
                    <= sampling.radius * sampling.radius)
        if accepted:
            new_prior = log_prior(sampling, chain.proposal.theta, rows, d)
            power = sampling.power if d > 1 else 1
            power *= warm_up_power(t, warm_up)
            accepted = advance(chain, (log_threshold + prior - new_prior) / power)
            if accepted:
                prior = new_prior
        if t < warm_up:
            observe(&tuning, chain.current.theta, move, accepted)
            if ends_window(t, warm_up):
                close_window(&tuning, chain.current.theta, chain.solver.model.stop)
        else:
            run.acceptance += accepted
            keep(chain, sampling, t + 1 - warm_up, sampling.length - warm_up, &kept, run)
    run.acceptance /= sampling.length - warm_up
    return 0


cdef int run_literal(Chain* chain, const Sampling* sampling, bitgen_t* stream,
                     Run* run) except -1 nogil:
    """Algorithm 2 as printed: normal steps of one size, with no prior."""
    cdef Py_ssize_t _step, j
    for _step in range(sampling.length):
        for j in range(chain.size):
            chain.proposal.theta[j] = (chain.current.theta[j]
                                       + sampling.step_size * random_standard_normal(stream))
        run.acceptance += advance(chain, log(random_standard_uniform(stream)))
    run.acceptance /= sampling.length
    return 0


cdef int sample(const Boundary* boundary, const Sampling* sampling, const double* start,
                bitgen_t* stream, Run* run) except -1 nogil:
    """Run one chain from `start`, into `run`."""
    cdef Arena arena
    cdef Chain chain
    arena.last = NULL
    run.acceptance = run.score = 0
    try:
        make_chain(&arena, &chain, boundary, start, not sampling.average)
        if sampling.step_size > 0:
            run_literal(&chain, sampling, stream, run)
        else:
            run_adaptive(&arena, &chain, sampling, stream, run)
        if not sampling.average:
            best_score(&chain, &run.score)
            copy(run.samples, chain.best.theta, chain.size)
        run.unconverged = chain.solver.unconverged
    finally:
        release(&arena)
    return 0
