"""The joint posterior of constant weights and the boundary that clinicians follow.

Its twin in reference/ is the readable account. The likelihood is a chain's on the boundary's
direction, so it has the same screening and bounds as any other.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from fastcomp.kernels._core.linalg cimport cholesky
from fastcomp.kernels._core.machine cimport (
    Arena, address, check_stop, copy, doubles, fill, inner, release,
)
from fastcomp.kernels._core.random cimport (
    bitgen_t, random_standard_normal, random_standard_uniform, streams_of,
)
from fastcomp.kernels._core.weights cimport softmax
from fastcomp.kernels._threshold.agreement cimport Boundary, make_boundary
from fastcomp.kernels._threshold.chain cimport Chain, advance, make_chain
from fastcomp.kernels._threshold.problem cimport BoundProblem
from fastcomp.kernels._threshold.tuning cimport (
    SHAPED, Move, Tuning, close_window, draw_scale, ends_window, make_tuning, observe,
    warm_up_power,
)

from fastcomp._runtime import constants

cdef double LARGEST_LOG_ODDS = constants.LARGEST_LOG_ODDS
cdef double LEAST_BOUNDARY_VARIANCE = constants.LEAST_BOUNDARY_VARIANCE
cdef Py_ssize_t CHEAP_JOINT_TERMS = constants.CHEAP_JOINT_TERMS
cdef Py_ssize_t WARM_UP_TENTHS = constants.WARM_UP_TENTHS

cdef enum:
    CARRY, SLIDE, STRETCH, TURN  # the first three are also places in the weights' tuning

cdef struct Joint:
    const Boundary* boundary
    Py_ssize_t q, outcomes, length, kept
    const double* effects  # (q, K)
    const double* covariance  # (K, K, q, q)
    const double* start
    const double* first_boundary

# The boundary's prior at some weights.
cdef struct Prior:
    double* log_odds
    double* mean
    double* root
    double constant

cdef struct Walker:
    const Joint* joint
    Prior current, moved
    double* gamma
    double* proposal
    double* noise
    double* work
    double density  # the prior's, at the current state


cdef int make_prior(Arena* arena, Prior* prior, const Joint* joint) except -1 nogil:
    prior.log_odds, prior.mean = doubles(arena, joint.outcomes), doubles(arena, joint.q)
    prior.root = doubles(arena, joint.q * joint.q)
    return 0


cdef void set_prior(const Joint* joint, Prior* prior, double* weights) noexcept nogil:
    """From its log-odds. The weights are uniform on the simplex."""
    cdef Py_ssize_t j, k, other, q = joint.q, size = joint.outcomes
    cdef const double* block
    cdef double product
    softmax(prior.log_odds, size, weights)
    fill(prior.root, 0, q * q)
    prior.constant = 0
    for k in range(size):
        prior.constant += log(weights[k])
        for other in range(size):
            block = joint.covariance + (k * size + other) * q * q
            product = weights[k] * weights[other]
            for j in range(q * q):
                prior.root[j] += product * block[j]
    for j in range(q):
        prior.mean[j] = inner(joint.effects + j * size, weights, size)
        prior.root[j * q + j] += LEAST_BOUNDARY_VARIANCE
    cholesky(prior.root, q, 1e-15, False, joint.boundary.problem.stop)
    for j in range(q):
        prior.constant -= log(prior.root[j * q + j])


cdef double log_density(const Prior* prior, const double* gamma, Py_ssize_t q,
                        double* work) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(q):
        work[j] = ((gamma[j] - prior.mean[j] - inner(prior.root + j * q, work, j))
                   / prior.root[j * q + j])
    return prior.constant - 0.5 * inner(work, work, q)


cdef void scale_into(double* target, const double* source, double factor,
                     Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        target[j] = source[j] * factor


cdef double propose(Walker* walker, int move, const Tuning* tuning,
                    bitgen_t* stream) noexcept nogil:
    """Fill in the proposal, and the moved prior if the weights move. Returns the log of the
    move's correction, which is -inf for one that is not allowed."""
    cdef Py_ssize_t j, q = walker.joint.q
    cdef const double* gamma = walker.gamma
    cdef double* noise = walker.noise
    cdef double scale, factor, square = inner(gamma, gamma, q)
    for j in range(1 if move == STRETCH else tuning.size):
        noise[j] = random_standard_normal(stream)
    scale = draw_scale(tuning, SHAPED if move == TURN else <Move>move, stream)
    if move == STRETCH:
        scale_into(walker.proposal, gamma, exp(scale * noise[0]), q)
        return q * scale * noise[0]
    if move == TURN:
        scale *= sqrt(square)
        for j in range(q):
            walker.proposal[j] = gamma[j] + scale * inner(tuning.root + j * q, noise, j + 1)
        factor = square / inner(walker.proposal, walker.proposal, q)
        return 0.5 * (q * log(factor) + inner(noise, noise, q) * (1 - factor))
    for j in range(tuning.size):
        walker.moved.log_odds[j] = (walker.current.log_odds[j]
                                    + scale * inner(tuning.root + j * tuning.size, noise, j + 1))
        if fabs(walker.moved.log_odds[j]) > LARGEST_LOG_ODDS:
            return -INFINITY
    set_prior(walker.joint, &walker.moved, walker.work)
    for j in range(q):
        walker.work[j] = walker.moved.mean[j] - walker.current.mean[j]
        walker.proposal[j] = gamma[j] + walker.work[j]
    if move == CARRY:
        return 0
    factor = 1 + inner(gamma, walker.work, q) / square
    scale_into(walker.proposal, gamma, factor, q)
    return (q - 1) * log(factor) if factor > 0 else -INFINITY


cdef bint step(Walker* walker, Chain* chain, int move, const Tuning* tuning, double power,
               bitgen_t* stream) except -1 nogil:
    """One Metropolis-Hastings move."""
    cdef Py_ssize_t q = walker.joint.q
    cdef double proposed, needed, correction = propose(walker, move, tuning, stream)
    cdef bint reweighs = move == CARRY or move == SLIDE
    needed = log(random_standard_uniform(stream)) - correction
    if correction == -INFINITY:
        return False
    proposed = log_density(&walker.moved if reweighs else &walker.current, walker.proposal, q,
                           walker.work)
    needed += walker.density - proposed
    if move == TURN or move == CARRY:
        # No log-likelihood is above zero, so a move that needs more than that is not scanned.
        if needed / power > (-chain.current.score.low
                             - chain.boundary.problem.count_prior[chain.current.agreeing]):
            return False
        scale_into(chain.proposal.theta, walker.proposal,
                   1 / sqrt(inner(walker.proposal, walker.proposal, q)), q)
        if not advance(chain, needed / power):
            return False
    elif not needed <= 0:
        return False
    if reweighs:
        walker.current, walker.moved = walker.moved, walker.current
    walker.gamma, walker.proposal, walker.density = walker.proposal, walker.gamma, proposed
    return True


cdef int make_walker(Arena* arena, Walker* walker, const Joint* joint) except -1 nogil:
    cdef Py_ssize_t most = max(joint.q, joint.outcomes)
    walker.joint = joint
    make_prior(arena, &walker.current, joint)
    make_prior(arena, &walker.moved, joint)
    walker.gamma, walker.proposal = doubles(arena, joint.q), doubles(arena, joint.q)
    walker.noise, walker.work = doubles(arena, most), doubles(arena, most)
    copy(walker.current.log_odds, joint.start, joint.outcomes - 1)
    set_prior(joint, &walker.current, walker.work)
    copy(walker.gamma, joint.first_boundary, joint.q)
    walker.gamma[0] += LEAST_BOUNDARY_VARIANCE  # never zero
    walker.density = log_density(&walker.current, walker.gamma, joint.q, walker.work)
    return 0


cdef void write_state(const Walker* walker, double* state) noexcept nogil:
    cdef Py_ssize_t rows = walker.joint.outcomes - 1
    copy(state, walker.current.log_odds, rows)
    copy(state + rows, walker.gamma, walker.joint.q)


cdef Py_ssize_t run_chain(const Joint* joint, bitgen_t* stream, double* states,
                          double* acceptance, long long* done) except -1 nogil:
    """Keep rows of log-odds and boundary. Returns how many logistic fits did not converge."""
    cdef Arena arena
    cdef Walker walker
    cdef Chain chain
    cdef Tuning turning, weighing
    cdef Py_ssize_t t, q = joint.q, rows = joint.outcomes - 1, kept = 0
    cdef Py_ssize_t warm_up = joint.length * WARM_UP_TENTHS // 10, after = joint.length - warm_up
    cdef int move
    cdef bint accepted
    cdef Py_ssize_t rounds = max(1, q * q // (CHEAP_JOINT_TERMS * CHEAP_JOINT_TERMS))
    arena.last = NULL
    try:
        make_walker(&arena, &walker, joint)
        scale_into(walker.work, walker.gamma, 1 / sqrt(inner(walker.gamma, walker.gamma, q)), q)
        make_chain(&arena, &chain, joint.boundary, walker.work, False)
        make_tuning(&arena, &turning, walker.work, q)
        make_tuning(&arena, &weighing, joint.start, rows)
        for t in range(joint.length):
            check_stop(joint.boundary.problem.stop)
            if t % 256 == 0:
                done[0] = t
            move = TURN if t % 2 == 0 else t // 2 % 3
            if move in (CARRY, SLIDE) and t // 6 % rounds:
                move = TURN
            accepted = step(&walker, &chain, move, &turning if move == TURN else &weighing,
                            warm_up_power(t, warm_up), stream)
            if t >= warm_up:
                acceptance[0] += accepted / <double>after
                while (kept + 1) * after <= (t + 1 - warm_up) * joint.kept:
                    write_state(&walker, states + kept * (rows + q))
                    kept += 1
                continue
            if move == TURN:
                observe(&turning, chain.current.theta, SHAPED, accepted)
            else:
                observe(&weighing, walker.current.log_odds, <Move>move, accepted)
            if ends_window(t, warm_up):
                close_window(&turning, chain.current.theta, chain.solver.model.stop)
                close_window(&weighing, walker.current.log_odds, chain.solver.model.stop)
    finally:
        release(&arena)
    return chain.solver.unconverged


def run(BoundProblem bound, source, Py_ssize_t length, generators, double[:, :, ::1] states,
        double[::1] acceptance, long long[::1] done, int n_threads):
    """One chain for each generator, which counts its steps in `done` as it goes. Returns whether
    every logistic fit converged."""
    cdef Arena arena
    cdef Boundary boundary
    cdef Py_ssize_t c, unconverged = 0
    cdef bitgen_t** streams
    cdef Joint joint = Joint(
        &boundary, source.effects.shape[0], source.effects.shape[1], length, states.shape[1],
        address(source.effects), address(source.covariance), address(source.start),
        address(source.first_boundary),
    )
    arena.last = NULL
    try:
        streams = streams_of(&arena, generators, states.shape[0])
        with nogil:
            make_boundary(&arena, &boundary, &bound.problem, False)
            for c in prange(states.shape[0], num_threads=n_threads, schedule="dynamic"):
                unconverged += run_chain(&joint, streams[c], &states[c, 0, 0], &acceptance[c],
                                         &done[c])
    finally:
        release(&arena)
    return unconverged == 0
