"""The logit model's bootstrap: whole refits, in parallel.

A draw gives each group an exponential multiplier, and refits the choices with it. The outcomes are
refitted with it by least squares, unless the caller has drawn their coefficients.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.stdint cimport int64_t

from fastcomp.kernels._core.best_arm cimport find_best_arms
from fastcomp.kernels._core.linalg cimport Tiles, pack
from fastcomp.kernels._core.machine cimport (
    TILE, Arena, Ops, address, copy, doubles, fill, inner, release, take,
)
from fastcomp.kernels._core.random cimport bitgen_t, random_standard_exponential, streams_of
from fastcomp.kernels._logit.choices cimport (
    BoundChoices, Choices, Workspace, tile_barriers, tile_utilities,
)
from fastcomp.kernels._logit.newton cimport Ascent, climb_from, make_ascent
from fastcomp.kernels._outcomes.least_squares cimport Regression, make_regression, solve, sum_by_arm
from fastcomp.kernels._outcomes.links cimport inverse_link

from fastcomp._engine.pooled_records import LINKS
from fastcomp._runtime import constants

cdef double LARGEST_LOG_MEAN = constants.LARGEST_LOG_MEAN
cdef double TIE_BREAKING_WEIGHT = constants.TIE_BREAKING_WEIGHT
cdef double ZERO_CONTRAST = constants.ZERO_CONTRAST

# A LogitSample.
cdef struct Sample:
    const Choices* choices
    Tiles design  # of the outcome models
    double* observed  # (K, padded n)
    Py_ssize_t outcomes, n_groups
    const int64_t* groups
    double* recommended  # (whole tiles)
    double* barriers  # (tiles, arms, TILE): of the arms that a rule may not give, or NULL
    const double* start
    const double* scales
    const double* stated  # or NULL
    int* links  # with the next two, a LinkedMeans
    const double* origins
    const double* units
    Tiles remainders  # (arms * K columns), or with no data

# One draw's outcome models, applied to the patients.
cdef struct Fitted:
    double* first  # (tiles, K, TILE): the first arm's means
    double* contrasts  # (tiles, later arms, K, TILE)

# The columns of LogitRefits.figures.
cdef enum:
    VALUE, ACCURACY, CONVERGED


cdef int reweight(Arena* arena, const Sample* sample, bitgen_t* stream,
                  Choices* drawn) except -1 nogil:
    cdef double* multipliers = doubles(arena, sample.n_groups)
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(sample.n_groups):
        multipliers[i] = random_standard_exponential(stream)
    drawn.weights = doubles(arena, drawn.tiles * TILE)
    for i in range(drawn.n):
        drawn.weights[i] = sample.choices.weights[i] * multipliers[sample.groups[i]]
        total += drawn.weights[i]
    drawn.total_weight = total
    return 0


cdef double* refit_outcomes(Arena* arena, const Sample* sample,
                            const Choices* drawn) except NULL nogil:
    """Each arm's coefficients (arms, K, q)."""
    cdef Py_ssize_t j, size = sample.outcomes * sample.design.columns
    cdef Regression fit
    make_regression(arena, &fit, &sample.design, sample.observed, drawn.others + 1, sample.outcomes,
                    drawn.stop)
    sum_by_arm(arena, &fit, drawn.chosen, drawn.weights)
    solve(arena, &fit)
    for j in range(size, fit.n_arms * size):
        fit.coefficients[j % size] -= fit.coefficients[j]
    for j in range(size, fit.n_arms * size):
        fit.coefficients[j] = fit.coefficients[j % size] + 2 * fit.coefficients[j]
    return fit.coefficients


cdef void tile_means(const Sample* sample, Py_ssize_t tile, Py_ssize_t row,
                     const double* coefficients, double* means) noexcept nogil:
    """The means that one row of the coefficients (arms * K, q) gives."""
    cdef const Ops* ops = sample.design.ops
    cdef Py_ssize_t i, q = sample.design.columns, k = row % sample.outcomes
    cdef const double* design = sample.design.data + tile * q * TILE
    cdef double responses[TILE]
    cdef double slopes[TILE]
    ops.dot(design, TILE, q, coefficients + row * q, means)
    if sample.origins != NULL:
        inverse_link(ops, sample.links[k], LARGEST_LOG_MEAN, means, responses, slopes)
        for i in range(TILE):
            means[i] = sample.origins[k] + sample.units[k] * responses[i]
    if sample.remainders.data != NULL:
        row += tile * sample.remainders.columns
        ops.add_multiple(means, sample.remainders.data + row * TILE, 1, TILE)


cdef int fit_patients(Arena* arena, const Sample* sample, const double* coefficients,
                      Fitted* fitted) except -1 nogil:
    cdef Py_ssize_t tile, row, i, size = sample.outcomes, rows = sample.choices.others * size
    cdef double* first
    cdef double* own
    fitted.first = doubles(arena, sample.choices.tiles * size * TILE)
    fitted.contrasts = doubles(arena, sample.choices.tiles * rows * TILE)
    for tile in range(sample.choices.tiles):
        for row in range(size):
            tile_means(sample, tile, row, coefficients, fitted.first + (tile * size + row) * TILE)
        for row in range(rows):
            first = fitted.first + (tile * size + row % size) * TILE
            own = fitted.contrasts + (tile * rows + row) * TILE
            tile_means(sample, tile, size + row, coefficients, own)
            for i in range(TILE):
                own[i] -= first[i]
                own[i] = own[i] if fabs(own[i]) > ZERO_CONTRAST else 0.0
    return 0


cdef double* make_attributes(Arena* arena, const Sample* sample,
                             double* contrasts) except NULL nogil:
    """The contrasts themselves, or their composites if the weights are stated."""
    cdef Py_ssize_t block, blocks = sample.choices.tiles * sample.choices.others
    if sample.stated == NULL:
        return contrasts
    cdef double* composites = doubles(arena, blocks * TILE)
    for block in range(blocks):
        sample.design.ops.dot(contrasts + block * sample.outcomes * TILE, TILE, sample.outcomes,
                              sample.stated, composites + block * TILE)
    return composites


cdef double* shared_weights(Arena* arena, const Sample* sample,
                            const double* alpha) except NULL nogil:
    """A tile (K, TILE) of constant weights. With no decisiveness they are equal."""
    cdef double* weights = doubles(arena, sample.outcomes * TILE)
    cdef Py_ssize_t k
    cdef double total = 0
    alpha = alpha if sample.stated == NULL else sample.stated
    for k in range(sample.outcomes):
        total += alpha[k]
    for k in range(sample.outcomes):
        fill(weights + k * TILE, alpha[k] / total if total > 0 else 1.0 / sample.outcomes, TILE)
    return weights


cdef inline void add_own_arm(double* target, const double* arms, Py_ssize_t arm,
                             const double* values) noexcept nogil:
    """For one tile, add the values of the patients who have this arm."""
    cdef Py_ssize_t i
    cdef double number = arm, value
    for i in range(TILE):
        value = values[i]
        target[i] += value if arms[i] == number else 0.0


cdef double count_agreement(const Sample* sample, const Ascent* ascent, Py_ssize_t tile,
                            const double* weights, const double* contrasts,
                            long long* agreeing) noexcept nogil:
    """Count who keeps their recommendation. Returns the weighted chance of the best arm."""
    cdef const Choices* drawn = ascent.choices
    cdef Workspace* work = ascent.workspaces
    cdef Py_ssize_t arm, i, first = tile * TILE
    cdef double best[TILE]
    cdef double total[TILE]
    cdef double chance[TILE]
    cdef const double* barriers = NULL
    if sample.barriers != NULL:
        barriers = sample.barriers + first * (drawn.others + 1)
    tile_utilities(drawn, tile, ascent.beta, work)  # which also sets patient-specific weights
    drawn.ops.odds(work.utilities, drawn.others + 1, work.odds, best, total)
    find_best_arms(drawn.others, sample.outcomes, weights, TIE_BREAKING_WEIGHT, contrasts, barriers,
                   best)
    fill(chance, 0, TILE)
    for arm in range(drawn.others + 1):
        add_own_arm(chance, best, arm, work.odds + arm * TILE)
    for i in range(TILE):
        chance[i] /= total[i]
    for i in range(min(<Py_ssize_t>TILE, drawn.n - first)):
        agreeing[first + i] += best[i] == sample.recommended[first + i]
    return inner(drawn.weights + first, chance, TILE)


cdef void under_rule(const Sample* sample, const Fitted* fitted, Py_ssize_t tile, Py_ssize_t k,
                     double* means) noexcept nogil:
    """One outcome's means in a tile, under the arms that were recommended."""
    cdef Py_ssize_t arm, others = sample.choices.others, size = sample.outcomes
    copy(means, fitted.first + (tile * size + k) * TILE, TILE)
    for arm in range(others):
        add_own_arm(means, sample.recommended + tile * TILE, arm + 1,
                    fitted.contrasts + ((tile * others + arm) * size + k) * TILE)


cdef double add_weights(const Sample* sample, const double* weights, const double* multipliers,
                        const double* means, double* mean_weights) noexcept nogil:
    """Add a tile's weights (K, TILE), in the user's units. Returns the sum of its utilities."""
    cdef Py_ssize_t i, k
    cdef double share[TILE]
    cdef double own[TILE]
    cdef double value = 0
    fill(share, 0, TILE)
    for k in range(sample.outcomes):
        sample.design.ops.add_multiple(share, weights + k * TILE, 1 / sample.scales[k], TILE)
    for i in range(TILE):
        share[i] = multipliers[i] / share[i]
    for k in range(sample.outcomes):
        for i in range(TILE):
            own[i] = share[i] * weights[k * TILE + i]
        mean_weights[k] += inner(share, weights + k * TILE, TILE) / sample.scales[k]
        value += inner(own, means + k * TILE, TILE)
    return value


cdef int describe(Arena* arena, const Sample* sample, const Ascent* ascent,
                  const Fitted* fitted, double* outcome_means, double* mean_weights,
                  double* figures, long long* agreeing) except -1 nogil:
    """Apply a refitted model to the patients. Those who pad the last tile have no weight."""
    cdef const Choices* drawn = ascent.choices
    cdef Py_ssize_t tile, k, size = sample.outcomes
    cdef double* weights = (ascent.workspaces.weights if drawn.d
                            else shared_weights(arena, sample, ascent.beta))
    cdef double* means = doubles(arena, size * TILE)
    cdef const double* contrasts
    cdef const double* multipliers
    cdef double accuracy = 0, value = 0
    for tile in range(drawn.tiles):
        contrasts = fitted.contrasts + tile * drawn.others * size * TILE
        multipliers = drawn.weights + tile * TILE
        accuracy += count_agreement(sample, ascent, tile, weights, contrasts, agreeing)
        for k in range(size):
            under_rule(sample, fitted, tile, k, means + k * TILE)
            outcome_means[k] += inner(multipliers, means + k * TILE, TILE)
        value += add_weights(sample, weights, multipliers, means, mean_weights)
    for k in range(size):
        outcome_means[k] /= drawn.total_weight
        mean_weights[k] /= drawn.total_weight
    figures[ACCURACY], figures[VALUE] = accuracy / drawn.total_weight, value / drawn.total_weight
    return 0


cdef int refit(const Sample* sample, const double* ridge, const double* centre,
               double* coefficients, bitgen_t* stream, double* beta, double* outcome_means,
               double* mean_weights, double* figures, long long* agreeing) except -1 nogil:
    """One draw. Under least squares it writes `coefficients` (arms, K, q), or else reads them."""
    cdef Arena arena
    cdef Choices drawn = sample.choices[0]
    cdef Ascent ascent
    cdef Fitted fitted
    arena.last = NULL
    try:
        reweight(&arena, sample, stream, &drawn)
        if sample.origins == NULL:
            copy(coefficients, refit_outcomes(&arena, sample, &drawn),
                 (drawn.others + 1) * sample.outcomes * sample.design.columns)
        fit_patients(&arena, sample, coefficients, &fitted)
        drawn.attributes = make_attributes(&arena, sample, fitted.contrasts)
        make_ascent(&arena, &ascent, &drawn, ridge, centre, 1)
        climb_from(&ascent, sample.start)
        copy(beta, ascent.beta, drawn.size)
        figures[CONVERGED] = ascent.converged
        describe(&arena, sample, &ascent, &fitted, outcome_means, mean_weights, figures, agreeing)
    finally:
        release(&arena)
    return 0


def refit_each(BoundChoices bound, source, const double[:, ::1] ridges,
               const double[:, ::1] centres, generators, out, long long[:, ::1] agreeing,
               int n_threads):
    """One refit for each generator, into the arrays of `out`. Each thread has a row of counts."""
    cdef double[:, ::1] beta = out.coefficients, outcome_means = out.outcome_means
    cdef double[:, ::1] mean_weights = out.mean_weights, figures = out.figures
    cdef const double[:, ::1] design = source.basis
    cdef const double[:, :] outcomes = source.outcomes
    cdef const int64_t[::1] groups = source.groups, recommended = source.recommended
    cdef Py_ssize_t i, k, draw, draws = len(generators)
    cdef bint refits = source.means is None
    cdef double[:, :, :, ::1] lines = out.lines
    cdef Arena arena
    cdef Sample sample
    cdef bitgen_t** streams
    arena.last = NULL
    sample.choices, sample.groups = &bound.choices, &groups[0]
    sample.outcomes = outcomes.shape[1]
    sample.n_groups, sample.start = source.groups.max() + 1, address(source.start)
    sample.scales, sample.stated = address(source.scales), address(source.stated)
    try:
        streams = streams_of(&arena, generators, draws)
        tile_barriers(&arena, source.allowed, &sample.barriers)
        sample.origins = sample.remainders.data = NULL
        if source.remainders is not None:
            pack(&arena, &sample.remainders, address(source.remainders), design.shape[0],
                 source.remainders[0].size)
        if not refits:
            sample.origins = address(source.means.origins)
            sample.units = address(source.means.units)
            sample.links = <int*>take(&arena, sample.outcomes * sizeof(int))
            for k in range(sample.outcomes):
                sample.links[k] = LINKS.index(source.means.links[k])
        with nogil:
            pack(&arena, &sample.design, &design[0, 0], design.shape[0], design.shape[1])
            sample.observed = doubles(&arena, sample.outcomes * sample.design.padded)
            for k in range(sample.outcomes):
                for i in range(design.shape[0]):
                    sample.observed[k * sample.design.padded + i] = outcomes[i, k]
            sample.recommended = doubles(&arena, bound.choices.tiles * TILE)
            for i in range(design.shape[0]):
                sample.recommended[i] = recommended[i]
            for draw in prange(draws, num_threads=n_threads, schedule="dynamic"):
                refit(&sample, &ridges[draw, 0], &centres[draw, 0],
                      &lines[draw, 0, 0, 0], streams[draw], &beta[draw, 0],
                      &outcome_means[draw, 0], &mean_weights[draw, 0], &figures[draw, 0],
                      &agreeing[threadid(), 0])
    finally:
        release(&arena)
