"""A Markov chain on theta. Each step is decided on bounds, narrowed only until they settle the
question, so the chain is the one that exact fits would give."""

from fastcomp.kernels._core.machine cimport check_stop, copy, doubles, scramble, take
from fastcomp.kernels._core.weights cimport softmax
from fastcomp.kernels._threshold.agreement cimport CONSTANT, commit, make_scanner, scan
from fastcomp.kernels._threshold.bounds cimport adopt, middle, quick_bounds, refine, settle, settled
from fastcomp.kernels._threshold.profile cimport make_solver

from fastcomp._runtime import constants

cdef double TIE = constants.TIE
cdef enum:
    MEMOS = 4096  # small cohorts revisit rules, and under separation each fit is dear


cdef const double* scanned_point(Chain* chain, const double* theta) noexcept nogil:
    """What the scanner takes for this theta: the weights if they are constant, otherwise theta."""
    if chain.boundary.geometry != CONSTANT:
        return theta
    softmax(theta, chain.size + 1, chain.weights)
    return chain.weights


cdef void copy_state(const Chain* chain, State* target, const State* source) noexcept nogil:
    copy(target.theta, source.theta, chain.size)
    copy(target.statistic, source.statistic, chain.solver.model.p)
    target.agreeing, target.key, target.score = source.agreeing, source.key, source.score


cdef int make_chain(Arena* arena, Chain* chain, const Boundary* boundary, const double* start,
                    bint track_best) except -1 nogil:
    """A chain at `start`, with its score settled."""
    cdef Py_ssize_t j, p = boundary.problem.accuracy.p
    cdef State* current = &chain.current
    cdef State* states[3]
    cdef const double* point
    chain.boundary, chain.track_best = boundary, track_best
    chain.size = boundary.width - (boundary.geometry == CONSTANT)
    chain.weights = doubles(arena, boundary.problem.outcomes)
    chain.memos = <Memo*>take(arena, MEMOS * sizeof(Memo))
    make_scanner(arena, &chain.scanner, boundary)
    make_solver(arena, &chain.solver, boundary.problem.accuracy, True)
    states[0], states[1], states[2] = current, &chain.proposal, &chain.best
    for j in range(3):
        states[j].theta = doubles(arena, chain.size)
        states[j].statistic = doubles(arena, p)
    copy(current.theta, start, chain.size)
    copy(current.statistic, boundary.statistic, p)
    point = scanned_point(chain, start)
    scan(&chain.scanner, point, current.statistic)
    commit(&chain.scanner, point)
    current.agreeing, current.key = boundary.agreeing + chain.scanner.gained, 1
    quick_bounds(&chain.solver, current.statistic, &current.score)
    settle(&chain.solver, current.statistic, &current.score)
    copy_state(chain, &chain.best, current)
    return 0


cdef inline double needed_gain(const Chain* chain, const State* first, const State* second,
                               double margin) noexcept nogil:
    """The margin in profile log-likelihood alone, once the prior on the count is taken out."""
    cdef const double* count_prior = chain.boundary.problem.count_prior
    return margin - count_prior[first.agreeing] + count_prior[second.agreeing]


cdef bint exceeds(Chain* chain, State* first, State* second, double margin) except -1 nogil:
    """Whether the first state's score is at least `margin` above the second's."""
    cdef State* wider
    cdef double gain = needed_gain(chain, first, second, margin)
    while True:
        if first.score.low - second.score.high >= gain:
            return True
        if first.score.high - second.score.low < gain:
            return False
        wider = first
        if second.score.high - second.score.low > first.score.high - first.score.low:
            wider = second
        if settled(&wider.score):
            return middle(&first.score) - middle(&second.score) >= gain
        refine(&chain.solver, wider.statistic, &wider.score, wider == &chain.current)
        chain.memos[wider.key % MEMOS] = Memo(wider.key, wider.score.low, wider.score.high)


cdef bint advance(Chain* chain, double log_threshold) except -1 nogil:
    """Move to proposal.theta if its score gains at least `log_threshold`."""
    cdef State* current = &chain.current
    cdef State* proposal = &chain.proposal
    cdef Scanner* scanner = &chain.scanner
    cdef const double* point = scanned_point(chain, proposal.theta)
    cdef const Memo* memo
    cdef Py_ssize_t j
    check_stop(chain.solver.model.stop)
    copy(proposal.statistic, current.statistic, chain.solver.model.p)
    scan(scanner, point, proposal.statistic)
    if scanner.flips == 0:
        if log_threshold > 0:
            return False
        commit(scanner, point)
        copy(current.theta, proposal.theta, chain.size)
        return True
    proposal.agreeing = current.agreeing + scanner.gained
    quick_bounds(&chain.solver, proposal.statistic, &proposal.score)
    if proposal.score.high - current.score.low < needed_gain(chain, proposal, current,
                                                             log_threshold):
        return False
    proposal.key = current.key
    for j in range(scanner.flips):
        proposal.key ^= scramble(scanner.flipped_rows[j])
    memo = &chain.memos[proposal.key % MEMOS]
    if memo.key == proposal.key:
        proposal.score.low = max(proposal.score.low, memo.low)
        proposal.score.high = min(proposal.score.high, memo.high)
    if not exceeds(chain, proposal, current, log_threshold):
        return False
    commit(scanner, point)
    chain.current, chain.proposal = chain.proposal, chain.current
    adopt(&chain.solver, current.statistic)
    if (chain.track_best and current.key != chain.best.key
            and exceeds(chain, current, &chain.best, TIE)):
        copy_state(chain, &chain.best, current)
    return True


cdef int best_score(Chain* chain, double* score) except -1 nogil:
    """Settle and report the score of the best state visited."""
    settle(&chain.solver, chain.best.statistic, &chain.best.score)
    score[0] = middle(&chain.best.score) + chain.boundary.problem.count_prior[chain.best.agreeing]
    return 0
