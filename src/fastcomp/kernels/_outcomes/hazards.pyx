"""Mean outcomes from competing hazards. Its twin in reference/ is the readable account.

The time is patients * bins * causes. Patients are taken a tile at a time, so the memory in use is
one tile's bins for each thread.
"""

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t

from fastcomp.kernels._core.machine cimport (
    TILE, Arena, address, check_stop, copy, count_tiles, doubles, fill, release,
)

from fastcomp._runtime import tolerances

cdef double TINY_SCALE = tolerances.TINY_SCALE

# The records of fastcomp._engine.hazard_records.
cdef struct Hazards:
    const double* relative  # (causes, n)
    const double* baseline  # (causes, bins)
    Py_ssize_t causes, n, bins

cdef struct Payoffs:
    const int64_t* causes  # (outcomes)
    const double* values  # (outcomes, bins)
    Py_ssize_t outcomes

cdef struct Histories:
    const int64_t* start
    const int64_t* stop
    const int64_t* ended
    const double* payoffs  # (outcomes, n)
    Hazards censoring, entry
    double least_chance

cdef struct Tile:
    Py_ssize_t first, rows  # of its patients
    double* chances  # (causes, TILE): in the bin at hand
    double* means  # (outcomes, TILE): from that bin onward
    double* corrections  # (outcomes, TILE)
    double* weights  # (bins, TILE): one over the chance of being in view, for the bins at risk


cdef void chances_in_bin(const Hazards* hazards, const Tile* tile, Py_ssize_t b,
                         double* staying) noexcept nogil:
    """Write each cause's chance into the tile, and the chance of none into `staying` (OUT)."""
    cdef Py_ssize_t c, i, rows = tile.rows
    cdef const double* relative
    cdef double* chances
    cdef double baseline
    fill(staying, 1, rows)
    for c in range(hazards.causes):
        relative, chances = hazards.relative + c * hazards.n + tile.first, tile.chances + c * TILE
        baseline = hazards.baseline[c * hazards.bins + b]
        for i in range(rows):
            chances[i] = relative[i] * baseline
            staying[i] -= chances[i]
    for i in range(rows):
        if staying[i] < 0:
            for c in range(hazards.causes):
                tile.chances[c * TILE + i] /= 1 - staying[i]
            staying[i] = 0


cdef void weigh_bins(const Hazards* hazards, const Histories* histories,
                     const Tile* tile) noexcept nogil:
    """Write the tile's weights, going forward in time."""
    cdef Py_ssize_t b, i, rows = tile.rows
    cdef const int64_t* start = histories.start + tile.first
    cdef const int64_t* stop = histories.stop + tile.first
    cdef double staying[TILE]
    cdef double surviving[TILE]
    cdef double waiting[TILE]
    cdef double in_view[TILE]
    fill(surviving, 1, rows)
    fill(waiting, 1, rows)
    fill(in_view, 0, rows)
    fill(tile.weights, 0, hazards.bins * TILE)
    for b in range(hazards.bins):
        if histories.entry.baseline[b] > 0:
            chances_in_bin(&histories.entry, tile, b, staying)
            for i in range(rows):
                in_view[i] += waiting[i] * tile.chances[i] / max(surviving[i], TINY_SCALE)
                waiting[i] *= staying[i]
        chances_in_bin(&histories.censoring, tile, b, staying)
        for i in range(rows):
            in_view[i] *= staying[i]
            tile.weights[b * TILE + i] = (((start[i] <= b) & (b < stop[i]))
                                          / max(in_view[i], histories.least_chance))
        chances_in_bin(hazards, tile, b, staying)
        for i in range(rows):
            surviving[i] *= staying[i]


cdef void sum_backward(const Hazards* hazards, const Payoffs* payoffs, const Histories* histories,
                       const Tile* tile) noexcept nogil:
    """Write the tile's means and, unless `histories` is NULL, their corrections."""
    cdef Py_ssize_t b, k, i, patient, rows = tile.rows
    cdef const double* chances
    cdef double* means
    cdef double value
    cdef double staying[TILE]
    cdef double seen[TILE]
    fill(tile.means, 0, payoffs.outcomes * TILE)
    fill(tile.corrections, 0, payoffs.outcomes * TILE)
    for b in range(hazards.bins - 1, -1, -1):
        chances_in_bin(hazards, tile, b, staying)
        for k in range(payoffs.outcomes):
            means, chances = tile.means + k * TILE, tile.chances + payoffs.causes[k] * TILE
            value = payoffs.values[k * hazards.bins + b]
            if histories != NULL:
                copy(seen, means, rows)
            for i in range(rows):
                means[i] = chances[i] * value + staying[i] * means[i]
            if histories == NULL:
                continue
            for i in range(rows):
                patient = tile.first + i
                if histories.stop[patient] == b + 1 and histories.ended[patient]:
                    seen[i] = histories.payoffs[k * hazards.n + patient]
                tile.corrections[k * TILE + i] += tile.weights[b * TILE + i] * (seen[i] - means[i])


cdef int fill_tile(const Hazards* hazards, const Payoffs* payoffs, const Histories* histories,
                   Py_ssize_t first, double* scratch, double* out, const int* stop) except -1 nogil:
    cdef Py_ssize_t k, i
    cdef Tile tile
    check_stop(stop)
    tile.first, tile.rows = first, min(<Py_ssize_t>TILE, hazards.n - first)
    tile.chances = scratch
    tile.means = tile.chances + hazards.causes * TILE
    tile.corrections = tile.means + payoffs.outcomes * TILE
    tile.weights = tile.corrections + payoffs.outcomes * TILE
    if histories != NULL:
        weigh_bins(hazards, histories, &tile)
    sum_backward(hazards, payoffs, histories, &tile)
    for k in range(payoffs.outcomes):
        for i in range(tile.rows):
            out[k * hazards.n + first + i] = (tile.means[k * TILE + i]
                                              + tile.corrections[k * TILE + i])
    return 0


cdef const int64_t* integers(const int64_t[::1] array) noexcept:
    return &array[0]


cdef Hazards bind(source) except *:
    causes, n = source.relative.shape
    return Hazards(address(source.relative), address(source.baseline), causes, n,
                   source.baseline.shape[1])


def fill_payoffs(hazards, payoffs, histories, double[:, ::1] out, int n_threads,
                 const int[::1] stop):
    """Fill `out` (outcomes, n) with the means, which are augmented unless `histories` is None."""
    cdef Hazards of_events = bind(hazards)
    cdef Payoffs outcomes = Payoffs(integers(payoffs.causes), address(payoffs.values), out.shape[0])
    cdef Histories seen
    cdef const Histories* augmenting = NULL
    cdef Py_ssize_t tile, room = (of_events.causes + 2 * out.shape[0] + of_events.bins) * TILE
    cdef Arena arena
    cdef double* scratch
    arena.last = NULL
    if histories is not None:
        seen.start, seen.stop = integers(histories.start), integers(histories.stop)
        seen.ended, seen.payoffs = integers(histories.ended), address(histories.payoffs)
        seen.censoring, seen.entry = bind(histories.censoring), bind(histories.entry)
        seen.least_chance = histories.least_chance
        augmenting = &seen
    try:
        with nogil:
            scratch = doubles(&arena, n_threads * room)
            for tile in prange(count_tiles(of_events.n), num_threads=n_threads, schedule="static"):
                fill_tile(&of_events, &outcomes, augmenting, tile * TILE,
                          scratch + threadid() * room, &out[0, 0], &stop[0])
    finally:
        release(&arena)
