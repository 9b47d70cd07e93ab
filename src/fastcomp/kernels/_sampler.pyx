"""Chains that tune themselves. fastcomp.reference._sampler is the readable account."""

from libc.math cimport exp, log, sqrt

from fastcomp.kernels._chain cimport Chain, advance, best_score, make_chain
from fastcomp.kernels._linalg cimport cholesky
from fastcomp.kernels._runtime cimport Arena, copy, doubles, fill, inner, release

cdef enum Move:
    SHAPED, ROUND, STRETCH

cdef struct Tuning:
    Py_ssize_t size, count, accepted
    double log_scale[3]
    double* shape  # the proposal's covariance, with unit trace
    double* root
    double* origin
    double* sums
    double* products


cdef int make_tuning(Arena* arena, Tuning* tuning, const double* start,
                     Py_ssize_t size) except -1 nogil:
    cdef Py_ssize_t j
    tuning.size, tuning.count, tuning.accepted = size, 0, 0
    fill(tuning.log_scale, -1, 3)
    tuning.shape, tuning.root = doubles(arena, size * size), doubles(arena, size * size)
    tuning.origin, tuning.sums = doubles(arena, size), doubles(arena, size)
    tuning.products = doubles(arena, size * size)
    copy(tuning.origin, start, size)
    for j in range(size):
        tuning.shape[j * size + j] = 1.0 / size
        tuning.root[j * size + j] = sqrt(1.0 / size)
    return 0


cdef void observe(Tuning* tuning, const double* theta, Move move, bint accepted) noexcept nogil:
    cdef Py_ssize_t j, k, size = tuning.size
    cdef double offset
    tuning.log_scale[<int>move] = min(
        2.0, tuning.log_scale[<int>move] + (accepted - 0.25) * 2 / sqrt(20 + tuning.count))
    tuning.count += 1
    tuning.accepted += accepted
    for j in range(size):
        offset = theta[j] - tuning.origin[j]
        tuning.sums[j] += offset
        for k in range(j + 1):
            tuning.products[j * size + k] += offset * (theta[k] - tuning.origin[k])


cdef void close_window(Tuning* tuning, const double* theta) noexcept nogil:
    cdef Py_ssize_t j, k, size = tuning.size
    cdef double trace = 0, trust = tuning.accepted / (tuning.accepted + 5.0 * size)
    for j in range(size):
        for k in range(j + 1):
            tuning.products[j * size + k] -= tuning.sums[j] * tuning.sums[k] / tuning.count
        trace += tuning.products[j * size + j]
    if tuning.accepted > 1 and trace > 0:
        for j in range(size * size):
            tuning.shape[j] += trust * (tuning.products[j] / trace - tuning.shape[j])
        copy(tuning.root, tuning.shape, size * size)
        cholesky(tuning.root, size, 1e-15, False)
    fill(tuning.sums, 0, size)
    fill(tuning.products, 0, size * size)
    copy(tuning.origin, theta, size)
    tuning.count = tuning.accepted = 0


cdef inline double slope_squares(const double* theta, Py_ssize_t rows,
                                 Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(rows):
        total += inner(theta + k * d + 1, theta + k * d + 1, d - 1)
    return total


cdef inline double intercept_prior(const double* theta, Py_ssize_t rows,
                                   Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0, odds = 1
    for k in range(rows):
        total += theta[k * d]
        odds += exp(theta[k * d])
    return total - (rows + 1) * log(odds)


cdef void keep(const Chain* chain, const Sampling* sampling, Py_ssize_t done, Py_ssize_t total,
               Py_ssize_t* kept, Run* run) noexcept nogil:
    while sampling.average and (kept[0] + 1) * total <= done * sampling.kept:
        copy(run.samples + kept[0] * chain.size, chain.current.theta, chain.size)
        kept[0] += 1


cdef int run_adaptive(Arena* arena, Chain* chain, const Sampling* sampling, bitgen_t* stream,
                      Run* run) except -1 nogil:
    cdef Py_ssize_t size = chain.size, rows = chain.boundary.problem.outcomes - 1
    cdef Py_ssize_t t, j, k, d = size // rows, kept = 0, warm_up = sampling.length * 3 // 10
    cdef bint hierarchical = sampling.prior and d > 1, accepted, allowed
    cdef double spread = sqrt(sampling.smallest_spread * sampling.largest_spread), new_spread
    cdef double scale, log_threshold, stretch, new_prior = 0
    cdef double prior = intercept_prior(chain.current.theta, rows, d)
    cdef double* noise = doubles(arena, size)
    cdef double* theta
    cdef double* proposal
    cdef Tuning tuning
    cdef Move move
    make_tuning(arena, &tuning, chain.current.theta, size)
    for t in range(sampling.length):
        theta, proposal = chain.current.theta, chain.proposal.theta
        move = SHAPED
        if hierarchical and t % 2:
            move = ROUND if t % 4 == 1 else STRETCH
        for j in range(1 if move == STRETCH else size):
            noise[j] = random_standard_normal(stream)
        scale = exp(tuning.log_scale[<int>move] + 3 * (random_standard_uniform(stream) - 0.5))
        log_threshold = log(random_standard_uniform(stream))
        new_spread = spread
        if move == SHAPED:
            for j in range(size):
                proposal[j] = theta[j] + scale * inner(tuning.root + j * size, noise, j + 1)
        elif move == ROUND:
            for j in range(size):
                proposal[j] = theta[j] + scale * spread * noise[j]
        else:
            stretch = exp(max(-50.0, min(50.0, scale * noise[0])))
            new_spread = spread * stretch
            for j in range(size):
                proposal[j] = theta[j] * stretch
            for k in range(rows):
                proposal[k * d] = theta[k * d]
        allowed = (inner(proposal, proposal, size) <= sampling.radius * sampling.radius
                   and sampling.smallest_spread <= new_spread <= sampling.largest_spread)
        if allowed and sampling.prior:
            new_prior = intercept_prior(proposal, rows, d)
            log_threshold += prior - new_prior
            if move != STRETCH:
                log_threshold += (slope_squares(proposal, rows, d)
                                  - slope_squares(theta, rows, d)) / (2 * spread * spread)
        accepted = allowed and advance(chain, log_threshold)
        if accepted:
            spread, prior = new_spread, new_prior
        if move == ROUND:
            new_spread = sqrt(slope_squares(chain.current.theta, rows, d)
                              / (2 * random_standard_gamma(stream, 0.5 * (size - rows))))
            if sampling.smallest_spread <= new_spread <= sampling.largest_spread:
                spread = new_spread
        if t < warm_up:
            observe(&tuning, chain.current.theta, move, accepted)
            if t + 1 == warm_up // 8 or t + 1 == warm_up // 3 or t + 1 == warm_up * 3 // 4:
                close_window(&tuning, chain.current.theta)
        else:
            run.acceptance += accepted
            keep(chain, sampling, t + 1 - warm_up, sampling.length - warm_up, &kept, run)
    run.acceptance /= sampling.length - warm_up
    return 0


cdef int run_literal(Chain* chain, const Sampling* sampling, bitgen_t* stream,
                     Run* run) except -1 nogil:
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
