"""The asymptotic bootstrap's k-tilde, and its argmin: a least-absolute-deviations fit.

The fit walks between vertices, where d residuals are zero. It leaves by the steepest edge and
follows it to the weighted median of the points where other residuals change sign. Rows
come heaviest first, and join in stages: kernel weights leave the light ones little to change.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t

from fastcomp.kernels._core.linalg cimport Sums, Tiles, cross_products, make_sums, pack
from fastcomp.kernels._core.machine cimport (
    TILE, Arena, check_stop, count_tiles, doubles, fill, indices, inner, lowest_bit, release,
    scramble,
)

from fastcomp._runtime import constants

cdef double ARGMIN_JITTER = constants.ARGMIN_JITTER
cdef enum:
    BLOCK = 8  # draws that share one workspace
    CACHED_ROWS = 256  # that serve a block of draws before the next are read

cdef struct Crossings:
    double* times
    double* slopes
    ptrdiff_t* rows

cdef struct Descent:
    const Tiles* basis  # orthonormal columns
    const double* rows  # the same, row-major
    Py_ssize_t active  # rows that have joined; a multiple of RUN
    double* point
    double* residuals
    double* signs  # zero for the vertex's own rows
    double* rates
    double* edges  # (d, d): edge j frees vertex row j alone
    double* gradient
    ptrdiff_t* vertex  # -1 until a row takes the place
    Crossings crossings
    double horizon  # how far the last step went, in root mean square change of residual


cdef inline void swap(Crossings* crossings, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    crossings.times[a], crossings.times[b] = crossings.times[b], crossings.times[a]
    crossings.slopes[a], crossings.slopes[b] = crossings.slopes[b], crossings.slopes[a]
    crossings.rows[a], crossings.rows[b] = crossings.rows[b], crossings.rows[a]


cdef Py_ssize_t weighted_select(Crossings* crossings, Py_ssize_t size,
                                double needed) noexcept nogil:
    """Quickselect the crossing at which the slopes first sum to `needed`; earlier ones precede."""
    cdef Py_ssize_t j, split, low = 0, high = size - 1
    cdef double pivot, below
    cdef bint earlier
    while low < high:
        swap(crossings, (low + high) // 2, high)
        pivot, split, below = crossings.times[high], low, 0
        for j in range(low, high):
            earlier = crossings.times[j] < pivot
            below += earlier * crossings.slopes[j]
            swap(crossings, j, split)
            split += earlier
        swap(crossings, split, high)
        if below >= needed and split > low:
            high = split - 1
        elif below + crossings.slopes[split] >= needed or split == high:
            return split
        else:
            needed -= below + crossings.slopes[split]
            low = split + 1
    return low


cdef Py_ssize_t line_search(Descent* descent, double needed, double length) noexcept nogil:
    """Gather crossings within a horizon, widening it until the minimum lies inside."""
    cdef Crossings* crossings = &descent.crossings
    cdef const double* residuals = descent.residuals
    cdef const double* signs = descent.signs
    cdef const double* rates = descent.rates
    cdef ptrdiff_t* rows = crossings.rows
    cdef Py_ssize_t tile, i, j, size, found, attempt, n = descent.active
    cdef uint64_t word
    cdef double total, horizon = 2 * descent.horizon / length
    for attempt in range(5):
        found = 0
        if attempt == 4:
            horizon = 1e300
        for tile in range(count_tiles(n)):
            i = tile * TILE
            word = descent.basis.ops.overshoots(residuals + i, rates + i, signs + i, horizon,
                                                min(<Py_ssize_t>TILE, n - i))
            while word:
                rows[found] = i + lowest_bit(word)
                found += 1
                word &= word - 1
        total, size = 0, 0
        for j in range(found):
            i = rows[j]
            if rates[i] * signs[i] < -1e-13 * length:
                rows[size] = i
                crossings.times[size] = -residuals[i] / rates[i]
                crossings.slopes[size] = 2 * fabs(rates[i])
                total += crossings.slopes[size]
                size += 1
        if size > 0 and (total >= needed or attempt == 4):
            return weighted_select(crossings, size, needed)
        horizon *= 4
    return -1


cdef void pivot(Descent* descent, Py_ssize_t leaving, Py_ssize_t row) noexcept nogil:
    """Bring `row` into the vertex in place of `leaving`, and update the edges."""
    cdef Py_ssize_t j, k, d = descent.basis.columns
    cdef double* edge = descent.edges + leaving * d
    cdef double factor = 1 / inner(descent.rows + row * d, edge, d)
    for k in range(d):
        edge[k] *= factor
    for j in range(d):
        if j != leaving:
            factor = inner(descent.rows + row * d, descent.edges + j * d, d)
            for k in range(d):
                descent.edges[j * d + k] -= factor * edge[k]
    descent.vertex[leaving] = row


cdef inline void set_sign(Descent* descent, Py_ssize_t row, double sign) noexcept nogil:
    cdef Py_ssize_t k, d = descent.basis.columns
    for k in range(d):
        descent.gradient[k] += (sign - descent.signs[row]) * descent.rows[row * d + k]
    descent.signs[row] = sign


cdef bint descend(Descent* descent) noexcept nogil:
    """Walk to the best vertex, and say whether it was reached."""
    cdef const Tiles* basis = descent.basis
    cdef Crossings* crossings = &descent.crossings
    cdef Py_ssize_t _iteration, i, j, leaving, chosen, d = basis.columns
    cdef double steepest, gain, slope, time
    cdef double* edge
    cdef const double* rates = descent.rates
    cdef bint complete
    for _iteration in range(1000 + 200 * d):
        leaving, steepest, complete = -1, -INFINITY, True
        for j in range(d):
            complete &= descent.vertex[j] >= 0
        for j in range(d):
            edge = descent.edges + j * d
            gain = fabs(inner(descent.gradient, edge, d)) - (descent.vertex[j] >= 0)
            if gain > 1e-11 if complete else descent.vertex[j] < 0:
                gain /= sqrt(inner(edge, edge, d))
                if gain > steepest:
                    leaving, steepest = j, gain
        if leaving < 0:
            return True
        edge = descent.edges + leaving * d
        slope = inner(descent.gradient, edge, d)
        if slope > 0:
            for j in range(d):
                edge[j] = -edge[j]
        basis.ops.dot(basis.data, descent.active, d, edge, descent.rates)
        gain = fabs(slope) - (descent.vertex[leaving] >= 0)
        chosen = line_search(descent, gain, sqrt(inner(edge, edge, d)))
        if chosen < 0:
            return False
        time = crossings.times[chosen]
        descent.horizon = 0.5 * (descent.horizon + time * sqrt(inner(edge, edge, d)))
        basis.ops.add_multiple(descent.residuals, rates, time, descent.active)
        for j in range(d):
            descent.point[j] += time * edge[j]
        for j in range(chosen):
            set_sign(descent, crossings.rows[j], -descent.signs[crossings.rows[j]])
        if descent.vertex[leaving] >= 0:
            i = descent.vertex[leaving]
            set_sign(descent, i, copysign(1, rates[i]))
        set_sign(descent, crossings.rows[chosen], 0)
        pivot(descent, leaving, crossings.rows[chosen])
    return False


cdef void admit(Descent* descent, Sums* sums, const double* targets, const double* jitter,
                double size, Py_ssize_t active, const int* stop) noexcept nogil:
    """Let the rows up to `active` join, at the current point. Those before fill whole tiles."""
    cdef Tiles joining = descent.basis[0]
    cdef Py_ssize_t i, first = descent.active, d = joining.columns
    cdef double* residuals = descent.residuals
    cdef double* signs = descent.signs
    joining.data, joining.padded = joining.data + first * d, active - first
    joining.ops.dot(joining.data, joining.padded, d, descent.point, residuals + first)
    for i in range(first, min(active, joining.rows)):
        residuals[i] += targets[i] + size * jitter[i]
        signs[i] = copysign(1, residuals[i])
    cross_products(&joining, sums, signs + first, NULL, descent.rates, NULL, stop)
    for i in range(d):
        descent.gradient[i] += descent.rates[i]
    descent.active = active


cdef int solve_block(const Tiles* features, const Tiles* basis, const double* rows,
                     const double* jitter, const long long* stages, const double* z,
                     Py_ssize_t draws, double* u, unsigned char* solved,
                     const int* stop) except -1 nogil:
    """The argmin for a few draws, each solved on the heavy rows first."""
    cdef Arena arena
    cdef Descent descent
    cdef Sums sums
    cdef Py_ssize_t draw, stage, i, j, n = basis.rows, d = basis.columns
    cdef double* targets
    cdef double size
    arena.last = NULL
    try:
        make_sums(&arena, &sums, d)
        targets = doubles(&arena, basis.padded)
        descent = Descent(
            basis, rows, 0, doubles(&arena, d), doubles(&arena, basis.padded),
            doubles(&arena, basis.padded), doubles(&arena, basis.padded), doubles(&arena, d * d),
            doubles(&arena, d), indices(&arena, d),
            Crossings(doubles(&arena, n), doubles(&arena, n), indices(&arena, n)), 0,
        )
        for draw in range(draws):
            check_stop(stop)
            basis.ops.dot(features.data, features.padded, features.columns,
                          z + draw * features.columns, targets)
            size = 0
            for i in range(n):
                size += fabs(targets[i])
            size = size / n + 1e-280
            fill(descent.edges, 0, d * d)
            for j in range(d):
                descent.edges[j * d + j], descent.vertex[j] = 1, -1
                descent.point[j] = descent.gradient[j] = 0
            descent.horizon, descent.active, stage = 0.2 * size * sqrt(n), 0, 0
            while descent.active < n:  # an early stage may fail, for want of rank
                admit(&descent, &sums, targets, jitter, size, min(stages[stage], basis.padded),
                      stop)
                solved[draw] = descend(&descent)
                stage += 1
            for j in range(d if solved[draw] else 0):
                for i in range(d):
                    u[draw * d + i] -= targets[descent.vertex[j]] * descent.edges[j * d + i]
    finally:
        release(&arena)
    return 0


def argmin_each(const double[:, ::1] features, const double[:, ::1] basis, const double[:, ::1] z,
                const long long[::1] stages, double[:, ::1] u, unsigned char[::1] solved,
                int n_threads, const int[::1] stop):
    """For each row of z, add to u the minimiser of sum(abs(features @ z + basis @ u)).

    `stages` are rising counts of rows, in whole tiles; the last covers them all.
    """
    cdef Arena arena
    cdef Tiles feature_tiles, basis_tiles
    cdef Py_ssize_t i, first, n = basis.shape[0], draws = z.shape[0]
    cdef double* jitter
    arena.last = NULL
    try:
        with nogil:
            pack(&arena, &feature_tiles, &features[0, 0], n, features.shape[1])
            pack(&arena, &basis_tiles, &basis[0, 0], n, basis.shape[1])
            jitter = doubles(&arena, n)
            for i in range(n):
                jitter[i] = ARGMIN_JITTER * (<double>(scramble(i) >> 11) / (1ULL << 52) - 1)
            for first in prange(0, draws, BLOCK, num_threads=n_threads, schedule="dynamic"):
                solve_block(&feature_tiles, &basis_tiles, &basis[0, 0], jitter, &stages[0],
                            &z[first, 0], min(<Py_ssize_t>BLOCK, draws - first), &u[first, 0],
                            &solved[first], &stop[0])
    finally:
        release(&arena)


cdef int evaluate_block(const Tiles* loadings, const Tiles* terms, const double* points,
                        Py_ssize_t draws, double* out, const int* stop) except -1 nogil:
    """k-tilde for a few draws, reading each block of rows once for all of them."""
    cdef Arena arena
    cdef Sums sums
    cdef Tiles part = loadings[0]
    cdef Py_ssize_t block, first, draw, i, width = terms.columns, p = loadings.columns
    cdef double sizes[CACHED_ROWS]
    cdef double* total
    arena.last = NULL
    try:
        make_sums(&arena, &sums, p)
        total = doubles(&arena, p)
        fill(out, 0, draws * p)
        for block in range((terms.padded + CACHED_ROWS - 1) // CACHED_ROWS):
            first = block * CACHED_ROWS
            check_stop(stop)
            part.data = loadings.data + first * p
            part.padded = min(<Py_ssize_t>CACHED_ROWS, terms.padded - first)
            for draw in range(draws):
                terms.ops.dot(terms.data + first * width, part.padded, width,
                              points + draw * width, sizes)
                for i in range(part.padded):
                    sizes[i] = fabs(sizes[i])
                cross_products(&part, &sums, sizes, NULL, total, NULL, stop)
                for i in range(p):
                    out[draw * p + i] += total[i]
    finally:
        release(&arena)
    return 0


def evaluate_each(const double[:, ::1] loadings, const double[:, ::1] terms,
                  const double[:, ::1] points, double[:, ::1] out, int n_threads,
                  const int[::1] stop):
    """out = abs(points @ terms.T) @ loadings, without forming the product."""
    cdef Arena arena
    cdef Tiles loading_tiles, term_tiles
    cdef Py_ssize_t first, n = terms.shape[0], draws = points.shape[0]
    arena.last = NULL
    try:
        with nogil:
            pack(&arena, &loading_tiles, &loadings[0, 0], n, loadings.shape[1])
            pack(&arena, &term_tiles, &terms[0, 0], n, terms.shape[1])
            for first in prange(0, draws, BLOCK, num_threads=n_threads, schedule="dynamic"):
                evaluate_block(&loading_tiles, &term_tiles, &points[first, 0],
                               min(<Py_ssize_t>BLOCK, draws - first), &out[first, 0], &stop[0])
    finally:
        release(&arena)
