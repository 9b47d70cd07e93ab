"""The refit bootstrap with least-squares outcome models: whole refits, in parallel."""

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, fabs

from fastcomp.kernels._constant cimport shortfall
from fastcomp.kernels._linalg cimport (
    Sums, Tiles, cholesky, cross_products, invert_lower, make_sums, pack, solve_with_root,
)
from fastcomp.kernels._problem cimport BoundProblem, Problem
from fastcomp.kernels._profile cimport Fit, Logistic, fit_agreement, make_logistic
from fastcomp.kernels._runtime cimport Arena, copy, doubles, fill, inner, release, take
from fastcomp.kernels._sampler cimport bitgen_t, random_standard_uniform
from fastcomp.kernels._search cimport BoundPlan, Estimate, Plan, search, stream_of
from fastcomp.kernels._weights cimport average_weights

# fastcomp._records.World, and what every draw shares.
cdef struct World:
    const double* propensity
    const double* means  # (n, 2, K)
    const double* residuals  # (n, 2, K)
    const double* levels  # (K, 2)
    const double* coupling  # (K, K)
    const double* scales
    const double* composite  # (n, 2)
    const double* constant_weights  # or NULL
    const Problem* problem
    const Plan* plan
    Tiles basis
    double* gram
    Logistic unpenalised
    bint statistic_only

# The columns of fastcomp._records.Refits.figures.
cdef enum:
    ACCURACY, VALUE_ERROR, STATISTIC, SHORTFALL, OUTCOME_ERROR, CONVERGED


cdef int simulate(Arena* arena, const World* world, bitgen_t* stream, unsigned char* treated,
                  double* outcomes) except -1 nogil:
    """New arms, and new outcomes (K, padded n)."""
    cdef Py_ssize_t i, k, other, cell, turn, n = world.problem.n, size = world.problem.outcomes
    cdef Py_ssize_t stride = world.basis.padded
    cdef double* signs = doubles(arena, n)
    cdef double* surprises = doubles(arena, n * size)
    cdef double mean, low, high
    for i in range(n):
        treated[i] = random_standard_uniform(stream) < world.propensity[i]
    for i in range(n):
        signs[i] = 2 * (random_standard_uniform(stream) < 0.5) - 1
    for turn in range(2 * size):  # binary outcomes first, for the others lean on them
        k = turn % size
        low, high = world.levels[2 * k], world.levels[2 * k + 1]
        if (low < high) != (turn < size):
            continue
        for i in range(n):
            cell = (2 * i + treated[i]) * size + k
            mean = world.means[cell]
            for other in range(size):
                mean += world.coupling[other * size + k] * surprises[i * size + other]
            if low < high:
                mean = high if low + (high - low) * random_standard_uniform(stream) < mean else low
                surprises[i * size + k] = mean - world.means[cell]
            else:
                mean += signs[i] * world.residuals[cell]
            outcomes[k * stride + i] = mean
    return 0


cdef int least_squares(Arena* arena, const World* world, const unsigned char* treated,
                       double* outcomes, double* contrasts) except -1 nogil:
    """Regress on [B, A B]. The outcomes are overwritten by the mean of the two arms' fits."""
    cdef const Tiles* basis = &world.basis
    cdef Py_ssize_t i, j, k, n = basis.rows, q = basis.columns, size = world.problem.outcomes
    cdef double* arms = doubles(arena, basis.padded)
    cdef double* signed_gram = doubles(arena, q * q)
    cdef double* root = doubles(arena, 4 * q * q)
    cdef double* coef = doubles(arena, 2 * q)
    cdef double* outcome
    cdef Sums sums
    make_sums(arena, &sums, q)
    for i in range(n):
        arms[i] = 2 * treated[i] - 1
    cross_products(basis, &sums, arms, arms, coef, signed_gram)
    for j in range(q):
        copy(root + j * 2 * q, world.gram + j * q, q)
        copy(root + (q + j) * 2 * q, signed_gram + j * q, q)
        copy(root + (q + j) * 2 * q + q, world.gram + j * q, q)
    cholesky(root, 2 * q, 1e-10, True)
    invert_lower(root, 2 * q)
    for k in range(size):
        outcome = outcomes + k * basis.padded
        cross_products(basis, &sums, outcome, NULL, coef, NULL)
        for i in range(n):
            outcome[i] *= arms[i]
        cross_products(basis, &sums, outcome, NULL, coef + q, NULL)
        solve_with_root(root, 2 * q, coef)
        basis.ops.dot(basis.data, basis.padded, q, coef + q, outcome)
        for i in range(n):
            contrasts[i * size + k] = 2 * outcome[i] * (fabs(outcome[i]) > 5e-11)  # ZERO_CONTRAST
        basis.ops.dot(basis.data, basis.padded, q, coef, outcome)
    return 0


cdef double outcome_error(const World* world, const Problem* problem, const unsigned char* agree,
                          const double* baseline) noexcept nogil:
    """The error in a refitted rule's value, had the two generating weights been known."""
    cdef const double* known = world.constant_weights
    cdef double total = known[0] / world.scales[0] + known[1] / world.scales[1], error = 0, value
    cdef Py_ssize_t i
    cdef bint treat
    for i in range(problem.n):
        treat = agree[i] == problem.treated[i]
        value = known[0] * baseline[i] + known[1] * baseline[world.basis.padded + i]
        value += (treat - 0.5) * inner(known, problem.contrasts + 2 * i, 2)
        error += value / total - world.composite[2 * i + treat]
    return error / problem.n


cdef int describe(Arena* arena, const World* world, const Problem* problem,
                  const Estimate* estimate, const double* baseline, double* mean_weights,
                  double* beta, double* figures, long long* treat_counts) except -1 nogil:
    """Apply a refitted rule to the patients."""
    cdef const Plan* plan = world.plan
    cdef Py_ssize_t i, k, n = problem.n, size = problem.outcomes
    cdef double* weights = estimate.constant.weights
    cdef const double* own = weights
    cdef unsigned char* agree = <unsigned char*>take(arena, n)
    cdef double decision, total, value
    cdef bint treat
    cdef Fit fit
    if problem.d > 1:
        weights = doubles(arena, n * size)
        average_weights(problem.utility, n, problem.d, estimate.samples,
                        plan.chains * plan.sampling.kept if plan.sampling.average else 1, size,
                        weights, problem.stop)
    figures[ACCURACY] = figures[VALUE_ERROR] = 0
    fill(mean_weights, 0, size)
    for i in range(n):
        if problem.d > 1:
            own = weights + i * size
        decision = inner(own, problem.contrasts + i * size, size)
        treat = decision >= 0
        treat_counts[i] += treat
        agree[i] = treat == problem.treated[i]
        total, value = 0, (treat - 0.5) * decision
        for k in range(size):
            total += own[k] / world.scales[k]
            value += own[k] * baseline[k * world.basis.padded + i]
        for k in range(size):
            mean_weights[k] += own[k] / (world.scales[k] * total * n)
        figures[ACCURACY] += agree[i]
        figures[VALUE_ERROR] += value / total - world.composite[2 * i + treat]
    figures[ACCURACY] /= n
    figures[VALUE_ERROR] /= n
    fit_agreement(&world.unpenalised, agree, beta, &fit)
    if fit.separated and plan.sampling.average:
        fit_agreement(problem.accuracy, agree, beta, &fit)
    figures[CONVERGED] *= fit.converged
    if world.constant_weights != NULL:
        shortfall(problem, world.constant_weights[0], &figures[<int>SHORTFALL])
        figures[OUTCOME_ERROR] = outcome_error(world, problem, agree, baseline)
    return 0


cdef int refit(const World* world, bitgen_t* stream, double* samples, double* constant_weights,
               double* mean_weights, double* beta, double* figures,
               long long* treat_counts) except -1 nogil:
    cdef Arena arena
    cdef Problem problem = world.problem[0]
    cdef Estimate estimate
    cdef Py_ssize_t c, chains = world.plan.chains
    cdef unsigned char* treated
    cdef double* outcomes
    cdef double* contrasts
    cdef bitgen_t** streams
    arena.last = NULL
    try:
        problem.treated = treated = <unsigned char*>take(&arena, problem.n)
        problem.contrasts = contrasts = doubles(&arena, problem.n * problem.outcomes)
        outcomes = doubles(&arena, world.basis.padded * problem.outcomes)
        simulate(&arena, world, stream, treated, outcomes)
        least_squares(&arena, world, treated, outcomes, contrasts)
        streams = <bitgen_t**>take(&arena, chains * sizeof(bitgen_t*))
        for c in range(chains):
            streams[c] = stream
        estimate.constant.weights, estimate.samples = constant_weights, samples
        estimate.acceptance = doubles(&arena, chains)
        search(&problem, world.plan, streams, 1, &estimate)
        fill(figures, NAN, CONVERGED)
        figures[CONVERGED] = estimate.unconverged == 0
        if world.statistic_only:
            figures[STATISTIC] = max(0.0, estimate.score - estimate.constant.score)
        else:
            describe(&arena, world, &problem, &estimate, outcomes, mean_weights, beta, figures,
                     treat_counts)
    finally:
        release(&arena)
    return 0


cdef const double* address(array) except NULL:
    if not array.flags.c_contiguous:  # reshape would hand back a temporary copy
        raise ValueError("the arrays of a World must be C-contiguous")
    cdef const double[::1] flat = array.reshape(-1)
    return &flat[0]


def refit_each(BoundProblem problem, BoundPlan plan, source, generators, out,
               long long[:, ::1] treat_counts, int n_threads):
    """One refit for each generator, into the arrays of `out`. Each thread has a row of counts."""
    cdef double[:, :, :, ::1] samples = out.samples
    cdef double[:, ::1] constant_weights = out.constant_weights, mean_weights = out.mean_weights
    cdef double[:, ::1] beta = out.beta, figures = out.figures
    cdef const double[:, ::1] basis = source.basis
    cdef Py_ssize_t draw, n = basis.shape[0], q = basis.shape[1], draws = len(generators)
    cdef const Logistic* accuracy = problem.problem.accuracy
    cdef Arena arena
    cdef World world
    cdef Sums sums
    cdef double* ones
    cdef bitgen_t** streams
    arena.last = NULL
    world.propensity, world.means = address(source.propensity), address(source.means)
    world.residuals, world.levels = address(source.residuals), address(source.levels)
    world.coupling, world.scales = address(source.coupling), address(source.scales)
    world.composite, world.constant_weights = address(source.composite), NULL
    if source.constant_weights is not None:
        world.constant_weights = address(source.constant_weights)
    world.problem, world.plan = &problem.problem, &plan.plan
    world.statistic_only = source.statistic_only
    try:
        streams = <bitgen_t**>take(&arena, draws * sizeof(bitgen_t*))
        for draw, generator in enumerate(generators):
            streams[draw] = stream_of(generator)
        with nogil:
            pack(&arena, &world.basis, &basis[0, 0], n, q)
            make_sums(&arena, &sums, q)
            ones, world.gram = doubles(&arena, world.basis.padded), doubles(&arena, q * q)
            fill(ones, 1, n)
            cross_products(&world.basis, &sums, ones, ones, doubles(&arena, q), world.gram)
            make_logistic(&arena, &world.unpenalised, accuracy.design, n, accuracy.p, NULL,
                          accuracy.stop)
            for draw in prange(draws, num_threads=n_threads, schedule="dynamic"):
                refit(&world, streams[draw], &samples[draw, 0, 0, 0], &constant_weights[draw, 0],
                      &mean_weights[draw, 0], &beta[draw, 0], &figures[draw, 0],
                      &treat_counts[threadid(), 0])
    finally:
        release(&arena)
