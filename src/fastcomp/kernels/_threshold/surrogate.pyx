"""Delayed acceptance: a chain takes a run of steps on a quadratic surrogate, and the exact score
then accepts or rejects the whole run. fastcomp.reference._threshold.chain is the readable account.
"""

from fastcomp.kernels._core.linalg cimport Tiles, cholesky, cross_products, invert_lower
from fastcomp.kernels._core.machine cimport (
    TILE, copy, count_tiles, doubles, inner, release, scramble,
)
from fastcomp.kernels._threshold.agreement cimport commit, scan
from fastcomp.kernels._threshold.bounds cimport adopt, quick_bounds
from fastcomp.kernels._threshold.chain cimport State, copy_state, exceeds, scanned_point
from fastcomp.kernels._threshold.profile cimport (
    Logistic, LogisticFit, Solver, make_solver, maximise,
)

from fastcomp._runtime import constants

cdef double FURTHEST_EXPANSION = constants.FURTHEST_EXPANSION
cdef Py_ssize_t FIRST_CREDIT = constants.FIRST_CREDIT
cdef Py_ssize_t REJECTED_RUN_COST = constants.REJECTED_RUN_COST


cdef int make_surrogate(Arena* arena, Surrogate* surrogate, const Chain* chain) except -1 nogil:
    cdef Py_ssize_t p = chain.solver.model.p
    surrogate.root, surrogate.centre = doubles(arena, p * p), doubles(arena, p)
    surrogate.credit = FIRST_CREDIT
    return fit_surrogate(surrogate, chain)


cdef int fit_surrogate(Surrogate* surrogate, const Chain* chain) except -1 nogil:
    """Expand each patient's part of the likelihood about their log-odds where the chain stands."""
    cdef const Logistic* model = chain.solver.model
    cdef const Tiles* tiles = &model.tiles
    cdef Py_ssize_t tile, first, rows, i, p = model.p
    cdef Arena arena
    cdef Solver solver
    cdef LogisticFit fit
    cdef double* beta
    cdef double* means
    cdef double* variances
    cdef double eta[TILE]
    cdef double skew[TILE]
    cdef double product
    arena.last = NULL
    try:
        make_solver(&arena, &solver, model, False)
        beta = doubles(&arena, p)
        maximise(&solver, chain.current.statistic, False, beta, &fit)
        means, variances = doubles(&arena, tiles.padded), doubles(&arena, tiles.padded)
        for tile in range(count_tiles(tiles.padded)):
            first, product = tile * TILE, 1
            rows = min(<Py_ssize_t>TILE, tiles.padded - first)
            tiles.ops.dot(tiles.data + first * p, rows, p, beta, eta)
            for i in range(rows):
                eta[i] = max(-FURTHEST_EXPANSION, min(FURTHEST_EXPANSION, eta[i]))
            tiles.ops.expit(eta, rows, means + first, variances + first, skew, &product)
            for i in range(rows):
                means[first + i] = model.copies * (means[first + i] - variances[first + i] * eta[i])
                variances[first + i] *= model.copies
        cross_products(tiles, &solver.sums, means, variances, surrogate.centre, surrogate.root,
                       model.stop)
        for i in range(p * p):
            surrogate.root[i] += model.penalty[i]
        cholesky(surrogate.root, p, 1e-15, False, model.stop)
        invert_lower(surrogate.root, p, model.stop)
    finally:
        release(&arena)
    return 0


cdef double surrogate_score(Chain* chain, const Surrogate* surrogate,
                            const State* state) noexcept nogil:
    cdef Py_ssize_t j, p = chain.solver.model.p
    cdef double* gap = chain.solver.work
    cdef double whitened, squares = 0
    for j in range(p):
        gap[j] = state.statistic[j] - surrogate.centre[j]
    for j in range(p):
        whitened = inner(surrogate.root + j * p, gap, j + 1)
        squares += whitened * whitened
    return 0.5 * squares + chain.boundary.problem.count_prior[state.agreeing]


cdef void begin_run(Chain* chain, Surrogate* surrogate) noexcept nogil:
    copy_state(chain, &chain.best, &chain.current)
    surrogate.level = surrogate.first_level = surrogate_score(chain, surrogate, &chain.current)


cdef bint advance_on_surrogate(Chain* chain, Surrogate* surrogate,
                               double log_threshold) noexcept nogil:
    """Like `advance`, but the state's own score is unknown until the run is confirmed."""
    cdef State* proposal = &chain.proposal
    cdef const double* point = scanned_point(chain, proposal.theta)
    cdef Py_ssize_t j
    cdef double level
    copy(proposal.statistic, chain.current.statistic, chain.solver.model.p)
    scan(&chain.scanner, point, proposal.statistic)
    proposal.agreeing = chain.current.agreeing + chain.scanner.gained
    level = surrogate_score(chain, surrogate, proposal)
    if level - surrogate.level < log_threshold:
        return False
    proposal.key = chain.current.key
    for j in range(chain.scanner.flips):
        proposal.key ^= scramble(chain.scanner.flipped_rows[j])
    commit(&chain.scanner, point)
    chain.current, chain.proposal, surrogate.level = chain.proposal, chain.current, level
    return True


cdef bint confirm_run(Chain* chain, Surrogate* surrogate,
                      double log_threshold) except -1 nogil:
    """Keep the run if the score gained at least `log_threshold` more than the surrogate did.
    Otherwise go back to where it began."""
    cdef State* current = &chain.current
    cdef const double* point
    if current.key == chain.best.key:
        current.score = chain.best.score
        surrogate.credit += 1
        return True
    quick_bounds(&chain.solver, current.statistic, &current.score)
    if exceeds(chain, current, &chain.best,
               log_threshold + surrogate.level - surrogate.first_level):
        adopt(&chain.solver, current.statistic)
        surrogate.credit += 1
        return True
    surrogate.credit -= REJECTED_RUN_COST
    point = scanned_point(chain, chain.best.theta)
    scan(&chain.scanner, point, current.statistic)
    commit(&chain.scanner, point)
    copy_state(chain, current, &chain.best)
    return False
