"""The refit bootstrap with least-squares outcome models: whole refits, in parallel."""

from cython.parallel cimport prange, threadid
from libc.math cimport NAN
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t

from fastcomp.kernels._core.best_arm cimport second_arm_is_best
from fastcomp.kernels._core.linalg cimport Tiles
from fastcomp.kernels._core.machine cimport (
    Arena, address, copy, doubles, fill, inner, release, take,
)
from fastcomp.kernels._core.random cimport bitgen_t, streams_of
from fastcomp.kernels._core.weights cimport average_weights
from fastcomp.kernels._threshold.problem cimport BoundProblem, Problem
from fastcomp.kernels._threshold.profile cimport (
    Logistic, LogisticFit, fit_statistic, set_penalty, sum_agreeing,
)
from fastcomp.kernels._threshold.search cimport BoundPlan, Plan, SearchResult, search
from fastcomp.kernels._threshold.simulation cimport Draw, Simulator, make_draw, make_simulator

from fastcomp._runtime import constants

cdef double TIE_BREAKING_WEIGHT = constants.TIE_BREAKING_WEIGHT

# fastcomp._engine.threshold_records.Generative, and what every draw shares.
cdef struct Generative:
    Simulator simulator
    const double* scales
    const double* composite  # (n, 2)
    const double* constant_weights  # or NULL
    const double* beta
    const int64_t* rare_starts
    const int64_t* rare_patients
    Py_ssize_t n_rare
    const double* patterns  # the utility design's distinct rows
    const ptrdiff_t* pattern_of  # (n)
    Py_ssize_t n_patterns
    const Problem* problem
    const Plan* plan
    Logistic unpenalised
    bint search_only

# The columns of fastcomp._engine.threshold_records.Refits.figures.
cdef enum:
    ACCURACY, VALUE_ERROR, STATISTIC, SHORTFALL, OUTCOME_ERROR, CONVERGED


cdef bint level_is_unanimous(const Generative* model, const unsigned char* agree) noexcept nogil:
    """Whether the patients of some rare level all agree, or all disagree."""
    cdef Py_ssize_t level, place, first, last, agreeing
    for level in range(model.n_rare):
        first, last, agreeing = model.rare_starts[level], model.rare_starts[level + 1], 0
        for place in range(first, last):
            agreeing += agree[model.rare_patients[place]]
        if agreeing == 0 or agreeing == last - first:
            return True
    return False


cdef int fit_accuracy(Arena* arena, const Generative* model, const unsigned char* agree,
                      double* beta, double* figures) except -1 nogil:
    """Unpenalised, unless that is separated and the search had a ridge."""
    cdef const Logistic* penalised = model.problem.accuracy
    cdef double* statistic = doubles(arena, penalised.p)
    cdef const double* start = model.beta if model.plan.rough else NULL
    cdef bint ridged = model.plan.sampling.average
    cdef LogisticFit fit
    figures[ACCURACY] = sum_agreeing(penalised, agree, statistic) / <double>penalised.n
    # Newton-Raphson would take dozens of steps to find that such a level is separated.
    fit.separated = ridged and level_is_unanimous(model, agree)
    if not fit.separated:
        fit_statistic(&model.unpenalised, statistic, start, beta, &fit)
    if fit.separated and ridged:
        fit_statistic(penalised, statistic, start, beta, &fit)
    figures[CONVERGED] *= fit.converged
    return 0


cdef inline double user_total(const Generative* model, const double* weights) noexcept nogil:
    """What standardised weights sum to, once they are for the outcomes in their own units."""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(model.problem.outcomes):
        total += weights[k] / model.scales[k]
    return total


cdef int value_constant(Arena* arena, const Generative* model, const Draw* draw,
                        const double* weights, const unsigned char* treat, double truth,
                        double* mean_weights, double* figures) except -1 nogil:
    """The errors in the value of a rule with constant weights, whose true value is `truth`."""
    cdef const Simulator* simulator = &model.simulator
    cdef const double* known = model.constant_weights
    cdef Py_ssize_t i, k, n = simulator.n, size = simulator.outcomes, q = simulator.basis.columns
    cdef double* means = doubles(arena, size)
    cdef double gains, total = user_total(model, weights)
    for k in range(size):
        gains = 0
        for i in range(n):
            gains += (treat[i] - 0.5) * draw.contrasts[i * size + k]
        means[k] = (inner(simulator.totals, draw.coefficients + k * q, q) + gains) / n
        mean_weights[k] = weights[k] / (model.scales[k] * total)
    figures[VALUE_ERROR] = inner(weights, means, size) / total - truth
    if known != NULL:
        figures[OUTCOME_ERROR] = inner(known, means, size) / user_total(model, known) - truth
    return 0


cdef int value_by_patient(Arena* arena, const Generative* model, const Draw* draw,
                          const double* weights, const unsigned char* treat, double truth,
                          double* mean_weights, double* figures) except -1 nogil:
    """The same for weights (n, K)."""
    cdef const Tiles* basis = &model.simulator.basis
    cdef Py_ssize_t i, k, n = basis.rows, size = model.problem.outcomes, q = basis.columns
    cdef double* midway = doubles(arena, size * basis.padded)  # between the two arms' means
    cdef double share, total, value = 0
    for k in range(size):
        basis.ops.dot(basis.data, basis.padded, q, draw.coefficients + k * q,
                      midway + k * basis.padded)
    fill(mean_weights, 0, size)
    for i in range(n):
        total = user_total(model, weights + i * size)
        for k in range(size):
            share = weights[i * size + k] / (total * n)
            mean_weights[k] += share / model.scales[k]
            value += share * (midway[k * basis.padded + i]
                              + (treat[i] - 0.5) * draw.contrasts[i * size + k])
    figures[VALUE_ERROR] = value - truth
    return 0


cdef double* patient_weights(Arena* arena, const Generative* model,
                             const double* samples) except NULL nogil:
    """Each patient's weights (n, K). Patients with the same covariates share the work."""
    cdef const Problem* problem = model.problem
    cdef const Plan* plan = model.plan
    cdef Py_ssize_t i, size = problem.outcomes
    cdef Py_ssize_t n_samples = plan.chains * plan.sampling.kept if plan.sampling.average else 1
    cdef double* shared = doubles(arena, model.n_patterns * size)
    cdef double* weights = doubles(arena, problem.n * size)
    average_weights(model.patterns, model.n_patterns, problem.d, samples, n_samples, size, shared,
                    problem.stop)
    for i in range(problem.n):
        copy(weights + i * size, shared + model.pattern_of[i] * size, size)
    return weights


cdef int describe(Arena* arena, const Generative* model, const Draw* draw,
                  const SearchResult* estimate, double* mean_weights, double* beta,
                  double* figures, long long* treat_counts) except -1 nogil:
    """Apply a refitted rule to the patients."""
    cdef const Problem* problem = model.problem
    cdef Py_ssize_t i, n = problem.n, size = problem.outcomes, stride = 0
    cdef double* weights = estimate.constant.weights
    cdef unsigned char* treat = <unsigned char*>take(arena, n)
    cdef unsigned char* agree = <unsigned char*>take(arena, n)
    cdef double truth = 0
    if problem.d > 1:
        weights, stride = patient_weights(arena, model, estimate.samples), size
    for i in range(n):
        treat[i] = second_arm_is_best(size, weights + i * stride, TIE_BREAKING_WEIGHT,
                                      draw.contrasts + i * size)
    for i in range(n):
        treat_counts[i] += treat[i]
        agree[i] = treat[i] == draw.treated[i]
        truth += model.composite[2 * i + treat[i]]
    if problem.d > 1:
        value_by_patient(arena, model, draw, weights, treat, truth / n, mean_weights, figures)
    else:
        value_constant(arena, model, draw, weights, treat, truth / n, mean_weights, figures)
    return fit_accuracy(arena, model, agree, beta, figures)


cdef void write_lines(const Simulator* simulator, const Draw* draw, double* lines) noexcept nogil:
    """Each arm's own coefficients (2, K, q)."""
    cdef Py_ssize_t j, size = simulator.outcomes * simulator.basis.columns
    for j in range(size):
        lines[j] = draw.coefficients[j] - draw.coefficients[size + j]
        lines[size + j] = draw.coefficients[j] + draw.coefficients[size + j]


cdef int refit(const Generative* model, bitgen_t* stream, double* samples, double* constant_weights,
               double* mean_weights, double* beta, double* figures, double* lines,
               long long* treat_counts) except -1 nogil:
    """One draw: simulate, refit the outcome models, search, and describe the refitted rule."""
    cdef Arena arena
    cdef Problem problem = model.problem[0]
    cdef SearchResult estimate
    cdef Py_ssize_t c, chains = model.plan.chains
    cdef Draw draw
    cdef bitgen_t** streams
    arena.last = NULL
    try:
        make_draw(&arena, &draw, &model.simulator, stream)
        write_lines(&model.simulator, &draw, lines)
        problem.treated, problem.contrasts = draw.treated, draw.contrasts
        streams = <bitgen_t**>take(&arena, chains * sizeof(bitgen_t*))
        for c in range(chains):
            streams[c] = stream
        estimate.constant.weights, estimate.samples = constant_weights, samples
        estimate.acceptance = doubles(&arena, chains)
        search(&problem, model.plan, streams, 1, &estimate)
        fill(figures, NAN, CONVERGED)
        figures[CONVERGED] = estimate.unconverged == 0
        if model.search_only:
            figures[STATISTIC] = max(0.0, estimate.score - estimate.constant.score)
        else:
            describe(&arena, model, &draw, &estimate, mean_weights, beta, figures, treat_counts)
    finally:
        release(&arena)
    return 0


def refit_each(BoundProblem problem, BoundPlan plan, source, const double[:, ::1] patterns,
               const ptrdiff_t[::1] pattern_of, generators, out,
               long long[:, ::1] treat_counts, int n_threads):
    """One refit for each generator, into the arrays of `out`. Each thread has a row of counts."""
    cdef double[:, :, :, ::1] samples = out.samples, lines = out.lines
    cdef double[:, ::1] constant_weights = out.constant_weights, mean_weights = out.mean_weights
    cdef double[:, ::1] beta = out.beta, figures = out.figures
    cdef const int64_t[::1] rare_starts = source.rare_starts, rare_patients = source.rare_patients
    cdef Py_ssize_t draw, draws = len(generators)
    cdef const Logistic* accuracy = problem.problem.accuracy
    cdef Arena arena
    cdef Generative model
    cdef bitgen_t** streams
    arena.last = NULL
    model.scales = address(source.scales)
    model.composite, model.constant_weights = address(source.composite), NULL
    if source.constant_weights is not None:
        model.constant_weights = address(source.constant_weights)
    model.problem, model.plan = &problem.problem, &plan.plan
    model.search_only, model.beta = source.search_only, address(source.beta)
    model.n_rare, model.rare_starts = rare_starts.shape[0] - 1, &rare_starts[0]
    model.rare_patients = &rare_patients[0] if model.n_rare else NULL
    model.patterns, model.n_patterns = &patterns[0, 0], patterns.shape[0]
    model.pattern_of = &pattern_of[0]
    try:
        streams = streams_of(&arena, generators, draws)
        make_simulator(&arena, &model.simulator, source, accuracy.stop)
        with nogil:
            model.unpenalised = accuracy[0]
            set_penalty(&arena, &model.unpenalised, NULL)
            for draw in prange(draws, num_threads=n_threads, schedule="dynamic"):
                refit(&model, streams[draw], &samples[draw, 0, 0, 0], &constant_weights[draw, 0],
                      &mean_weights[draw, 0], &beta[draw, 0], &figures[draw, 0],
                      &lines[draw, 0, 0, 0], &treat_counts[threadid(), 0])
    finally:
        release(&arena)
