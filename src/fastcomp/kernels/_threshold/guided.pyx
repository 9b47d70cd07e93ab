"""Chains that go on after warm-up. fastcomp.reference._threshold.guided is the readable account."""

from libc.math cimport INFINITY, exp, log, sqrt

from fastcomp.kernels._core.machine cimport address, check_stop, doubles, fill, inner, release
from fastcomp.kernels._core.random cimport random_standard_normal, random_standard_uniform
from fastcomp.kernels._threshold.chain cimport Chain, advance, make_chain
from fastcomp.kernels._threshold.sampler cimport find_pivot, keep, log_prior, plain_move
from fastcomp.kernels._threshold.tuning cimport GUIDED, N_MOVES, SHAPED, warm_up_power

from fastcomp._runtime import constants

cdef double SCALE_JITTER = constants.SCALE_JITTER
cdef Py_ssize_t WARM_UP_TENTHS = constants.WARM_UP_TENTHS

# The guide at one theta.
cdef struct Guide:
    bint known
    double* white
    double* densities  # of each component, relative to the largest
    double total, log_density


cdef int bind_proposals(Arena* arena, Proposals* proposals, object source) except -1:
    """They point into `source`, which the caller keeps alive."""
    cdef const int64_t[::1] cycle = source.cycle
    cdef Py_ssize_t c, size = len(source.root), components = len(source.spreads)
    cdef double* precisions = doubles(arena, components)
    cdef double* log_heights = doubles(arena, components)
    for c in range(components):
        precisions[c] = source.spreads[c] ** -2
        log_heights[c] = source.log_shares[c] - size * log(source.spreads[c])
    proposals[0] = Proposals(
        size, components, cycle.shape[0], &cycle[0], address(source.log_scales),
        address(source.root), address(source.means), precisions, address(source.spreads),
        log_heights, address(source.pivot),
    )
    return 0


cdef void weigh(const Proposals* proposals, Guide* guide) noexcept nogil:
    """Fill in the densities from the whitened theta."""
    cdef Py_ssize_t j, k, size = proposals.size
    cdef double gap, squares, top = -INFINITY
    for k in range(proposals.components):
        squares = 0
        for j in range(size):
            gap = guide.white[j] - proposals.means[k * size + j]
            squares += gap * gap
        guide.densities[k] = proposals.log_heights[k] - 0.5 * squares * proposals.precisions[k]
        top = max(top, guide.densities[k])
    guide.total = 0
    for k in range(proposals.components):
        guide.densities[k] = exp(guide.densities[k] - top)
        guide.total += guide.densities[k]
    guide.log_density, guide.known = top + log(guide.total), True


cdef double guided_move(const Proposals* proposals, Chain* chain, Guide* here, Guide* there,
                        double scale, const double* noise, bitgen_t* stream) noexcept nogil:
    """Fill in the proposal and the guide there, and return the log of the move's correction."""
    cdef Py_ssize_t j, k = 0, size = proposals.size
    cdef const double* root = proposals.root
    cdef const double* mean
    cdef double left, memory = sqrt(1 - scale * scale)
    if not here.known:
        for j in range(size):
            here.white[j] = ((chain.current.theta[j] - inner(root + j * size, here.white, j))
                             / root[j * size + j])
        weigh(proposals, here)
    left = random_standard_uniform(stream) * here.total - here.densities[0]
    while left > 0 and k + 1 < proposals.components:
        k += 1
        left -= here.densities[k]
    mean, scale = proposals.means + k * size, scale * proposals.spreads[k]
    for j in range(size):
        there.white[j] = mean[j] + memory * (here.white[j] - mean[j]) + scale * noise[j]
    for j in range(size):
        chain.proposal.theta[j] = inner(root + j * size, there.white, j + 1)
    weigh(proposals, there)
    return here.log_density - there.log_density


# A chain, and what its steps keep between them.
cdef struct Walker:
    const Sampling* sampling
    const Proposals* proposals
    Chain chain
    Guide here, there
    double* noise
    double prior, power


cdef inline double prior_at(const Walker* walker, const double* theta) noexcept nogil:
    cdef Py_ssize_t rows = walker.chain.boundary.problem.outcomes - 1
    return log_prior(walker.sampling, theta, rows, walker.proposals.size // rows)


cdef bint step(Walker* walker, int move, bitgen_t* stream) except -1 nogil:
    """One Metropolis-Hastings move."""
    cdef const Proposals* proposals = walker.proposals
    cdef Chain* chain = &walker.chain
    cdef Py_ssize_t j, size = proposals.size
    cdef double scale, needed, prior
    cdef bint accepted
    for j in range(size if move == SHAPED or move == GUIDED else 1):
        walker.noise[j] = random_standard_normal(stream)
    scale = exp(proposals.log_scales[move] + SCALE_JITTER * (random_standard_uniform(stream) - 0.5))
    walker.there.known = False
    if move == GUIDED:
        needed = -guided_move(proposals, chain, &walker.here, &walker.there, min(scale, 1.0),
                              walker.noise, stream)
    else:
        needed = -plain_move(chain, move, scale, walker.noise, proposals.root, proposals.pivot)
    needed += log(random_standard_uniform(stream))
    if inner(chain.proposal.theta, chain.proposal.theta, size) > walker.sampling.radius ** 2:
        return False
    prior = prior_at(walker, chain.proposal.theta)
    needed = (needed + walker.prior - prior) / walker.power
    accepted = advance(chain, needed)
    if accepted:
        walker.here, walker.there, walker.prior = walker.there, walker.here, prior
    return accepted


cdef Py_ssize_t run_chain(const Boundary* boundary, const Sampling* sampling,
                          const Proposals* proposals, const double* start, Py_ssize_t warm_up,
                          bitgen_t* stream, double* samples, double* accepted) except -1 nogil:
    """The first `warm_up` steps are tempered, and are not kept. Returns how many logistic fits did
    not converge."""
    cdef Arena arena
    cdef Walker walker
    cdef Run run = Run(samples, 0, 0, 0)
    cdef Py_ssize_t t, kept = 0, size = proposals.size
    cdef double power = sampling.power if size > boundary.problem.outcomes - 1 else 1
    cdef int move
    arena.last = NULL
    walker.sampling, walker.proposals = sampling, proposals
    try:
        make_chain(&arena, &walker.chain, boundary, start, False)
        walker.noise, walker.prior = doubles(&arena, size), prior_at(&walker, start)
        walker.here = Guide(False, doubles(&arena, size), doubles(&arena, proposals.components),
                            0, 0)
        walker.there = Guide(False, doubles(&arena, size), doubles(&arena, proposals.components),
                             0, 0)
        for t in range(sampling.length):
            check_stop(boundary.problem.stop)
            walker.power = power * warm_up_power(t, warm_up) if t < warm_up else power
            move = <int>proposals.cycle[t % proposals.cycle_length]
            accepted[move] += step(&walker, move, stream)
            keep(&walker.chain, sampling, t + 1 - warm_up, sampling.length - warm_up, &kept, &run)
    finally:
        release(&arena)
    return walker.chain.solver.unconverged


cdef int follow_guide(const Boundary* boundary, const Sampling* sampling,
                      const Proposals* proposals, const double* start, bitgen_t* stream,
                      Run* run) except -1 nogil:
    """Run one chain with proposals that were learned on other cohorts, and a pivot of its own."""
    cdef Arena arena
    cdef Proposals own = proposals[0]
    cdef double* pivot
    cdef double accepted[N_MOVES]
    cdef int move
    arena.last = NULL
    fill(accepted, 0, N_MOVES)
    try:
        own.pivot = pivot = doubles(&arena, own.size)
        if boundary.problem.outcomes == 2:
            find_pivot(&arena, boundary, start[0], pivot)
        run.unconverged = run_chain(boundary, sampling, &own, start,
                                    sampling.length * WARM_UP_TENTHS // 10, stream, run.samples,
                                    accepted)
    finally:
        release(&arena)
    run.score = run.acceptance = 0
    for move in range(N_MOVES):
        run.acceptance += accepted[move] / sampling.length
    return 0
