"""From contrasts to an estimate of the utility, by whichever search the plan asks for."""

from cython.parallel cimport prange
from libc.math cimport NAN, log, sqrt

from fastcomp.kernels._core.machine cimport (
    Arena, check_stop, copy, doubles, fill, inner, release, take,
)
from fastcomp.kernels._core.random cimport streams_of
from fastcomp.kernels._core.weights cimport average_weights
from fastcomp.kernels._threshold.agreement cimport (
    Boundary, Scanner, commit, make_boundary, make_scanner, scan,
)
from fastcomp.kernels._threshold.candidates cimport Candidates, choose
from fastcomp.kernels._threshold.guided cimport bind_proposals, follow_guide, run_chain
from fastcomp.kernels._threshold.problem cimport BoundProblem
from fastcomp.kernels._threshold.sampler cimport Run, sample
from fastcomp.kernels._threshold.sweep cimport sweep

from fastcomp._runtime import constants

cdef double TIE = constants.TIE
cdef double LEAST_START_WEIGHT = constants.LEAST_START_WEIGHT
cdef enum:
    GRID_BLOCK = 256  # points that one thread scans in turn


cdef class BoundPlan:
    """Pointers into a fastcomp._engine.threshold_records.Plan, valid while this object lives."""

    def __cinit__(self, source):
        cdef const double[:, ::1] grid = source.grid
        cdef const double[::1] start = source.start
        self.source = source
        self.plan.sampling = Sampling(
            source.chain_length, source.kept, source.step_size, source.average, source.prior,
            source.spreads[0], source.spreads[1], source.concentration, source.power,
            source.radius,
        )
        self.plan.chains, self.plan.rough = source.chains, source.rough
        if grid is not None:
            self.plan.grid, self.plan.grid_size = &grid[0, 0], grid.shape[0]
        if start is not None:
            self.plan.start = &start[0]
        if source.proposals is not None:
            bind_proposals(&self.arena, &self.proposals, source.proposals)
            self.plan.proposals = &self.proposals

    def __dealloc__(self):
        release(&self.arena)


cdef int scan_block(const Boundary* boundary, Candidates* candidates,
                    Py_ssize_t first) except -1 nogil:
    """The sufficient statistics of a block of grid points, each updated from the one before."""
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
            candidates.scores[j] = problem.count_prior[agreeing]
    finally:
        release(&arena)
    return 0


cdef int search_grid(const Problem* problem, const double* grid, Py_ssize_t size, bint average,
                     int n_threads, Constant* out) except -1 nogil:
    """Algorithm 1: the best row of `grid` (size, K), or their posterior mean."""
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
        choose(&arena, problem, &candidates, average, False, 0, out)
    finally:
        release(&arena)
    return 0


cdef int run_chains(const Problem* problem, bint constant, const Sampling* sampling,
                    const Proposals* proposals, Py_ssize_t chains, const double* start,
                    bitgen_t** streams, int n_threads, SearchResult* out) except -1 nogil:
    """Run chains in parallel from one start, and gather their samples or their best state."""
    cdef Arena arena
    cdef Boundary boundary
    cdef Run* runs
    cdef Py_ssize_t c, best = 0, size = (problem.outcomes - 1) * (1 if constant else problem.d)
    cdef double one = 1
    arena.last = NULL
    try:
        make_boundary(&arena, &boundary, problem, constant and problem.outcomes > 2)
        runs = <Run*>take(&arena, chains * sizeof(Run))
        for c in prange(chains, num_threads=n_threads, schedule="dynamic"):
            runs[c].samples = out.samples + c * sampling.kept * size
            if proposals == NULL:
                sample(&boundary, sampling, start, streams[c], &runs[c])
            else:
                follow_guide(&boundary, sampling, proposals, start, streams[c], &runs[c])
        for c in range(chains):
            out.acceptance[c] = runs[c].acceptance
            out.unconverged += runs[c].unconverged
            if runs[c].score > runs[best].score + TIE:
                best = c
        out.score = runs[best].score
        copy(out.samples, runs[best].samples, size)
        if constant:
            out.constant.score = out.score
            average_weights(&one, 1, 1, out.samples,
                            chains * sampling.kept if sampling.average else 1, problem.outcomes,
                            out.constant.weights, problem.stop)
    finally:
        release(&arena)
    return 0


cdef int search_constant(const Problem* problem, const Plan* plan, double* origin,
                         bitgen_t** streams, int n_threads, SearchResult* out) except -1 nogil:
    """Constant weights: on the grid, by the exact sweep, or by chains for three outcomes or
    more."""
    cdef Sampling sampling = plan.sampling
    cdef Py_ssize_t chains = plan.chains
    if plan.grid != NULL:
        search_grid(problem, plan.grid, plan.grid_size, sampling.average, n_threads, &out.constant)
    elif problem.outcomes == 2:
        sweep(problem, sampling.average, plan.rough, &out.constant)
    else:
        if problem.d > 1:  # this fit is only a starting point
            sampling.length, chains = sampling.length // 2 + 1, 1
        run_chains(problem, True, &sampling, NULL, chains, origin, streams, n_threads, out)
    out.unconverged += out.constant.unconverged
    out.score = out.constant.score
    return 0


cdef void start_at(const Problem* problem, const double* weights, double radius,
                   double* start) noexcept nogil:
    """Intercepts that give these weights, pulled inside the radius if need be."""
    cdef Py_ssize_t k, d = problem.d, rows = problem.outcomes - 1
    cdef double length
    for k in range(rows):
        start[k * d] = log(max(weights[k], LEAST_START_WEIGHT)
                           / max(weights[rows], LEAST_START_WEIGHT))
    length = sqrt(inner(start, start, rows * d))
    if length > 0.99 * radius:
        for k in range(rows):
            start[k * d] *= 0.99 * radius / length


cdef int search(const Problem* problem, const Plan* plan, bitgen_t** streams, int n_threads,
                SearchResult* out) except -1 nogil:
    """Constant weights first, unless a start is given; then chains if the weights have slopes."""
    cdef Arena arena
    cdef double* start = <double*>plan.start
    arena.last = NULL
    out.unconverged = out.constant.unconverged = 0
    out.constant.low = out.constant.high = out.constant.score = NAN
    fill(out.acceptance, NAN, plan.chains)
    try:
        if start == NULL:
            start = doubles(&arena, (problem.outcomes - 1) * problem.d)
            search_constant(problem, plan, start, streams, n_threads, out)
            if problem.d == 1:
                return 0
            start_at(problem, out.constant.weights, plan.sampling.radius, start)
        run_chains(problem, problem.d == 1, &plan.sampling, plan.proposals, plan.chains, start,
                   streams, n_threads, out)
    finally:
        release(&arena)
    return 0


def run_search(BoundProblem problem, BoundPlan plan, generators, double[::1] weights,
               double[:, :, :, ::1] samples, double[::1] acceptance, int n_threads):
    """Returns the score, the constant fit's score and interval, and whether all converged."""
    cdef Arena arena
    cdef SearchResult out
    cdef bitgen_t** streams
    arena.last = NULL
    out.constant.weights = &weights[0]
    out.samples, out.acceptance = &samples[0, 0, 0, 0], &acceptance[0]
    try:
        streams = streams_of(&arena, generators, plan.plan.chains)
        with nogil:
            search(&problem.problem, &plan.plan, streams, n_threads, &out)
    finally:
        release(&arena)
    interval = out.constant.low, out.constant.high
    return out.score, out.constant.score, interval, out.unconverged == 0


def run_round(BoundProblem bound, BoundPlan plan, source, const double[:, ::1] states, generators,
              double[:, :, ::1] samples, double[:, ::1] accepted, int n_threads):
    """Continue each chain from its state. Returns whether every logistic fit converged."""
    cdef Arena arena
    cdef Boundary boundary
    cdef Proposals proposals
    cdef Py_ssize_t c, unconverged = 0
    cdef bitgen_t** streams
    arena.last = NULL
    try:
        bind_proposals(&arena, &proposals, source)
        streams = streams_of(&arena, generators, states.shape[0])
        with nogil:
            make_boundary(&arena, &boundary, &bound.problem,
                          bound.problem.d == 1 and bound.problem.outcomes > 2)
            for c in prange(states.shape[0], num_threads=n_threads, schedule="dynamic"):
                unconverged += run_chain(&boundary, &plan.plan.sampling, &proposals, &states[c, 0],
                                         0, streams[c], &samples[c, 0, 0], &accepted[c, 0])
    finally:
        release(&arena)
    return unconverged == 0
