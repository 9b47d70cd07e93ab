"""One pass of the pooled regression over the patients: log-likelihood, gradient and information.

Patients are summed in chunks whose bounds depend on the data alone, so threads never change the
answer.
"""

from cython.parallel cimport prange
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t

from fastcomp.kernels._core.linalg cimport drain, make_sums
from fastcomp.kernels._core.machine cimport (
    TILE, address, check_stop, count_tiles, current_ops, doubles, fill, indices, release, take,
)
from fastcomp.kernels._outcomes.links cimport IDENTITY, LOG, inverse_link

from fastcomp._engine.pooled_records import LINKS
from fastcomp._runtime import constants

cdef double LARGEST_LOG_MEAN = constants.LARGEST_LOG_MEAN
cdef enum:
    CHUNK_TILES = 64  # at least
    MOST_CHUNKS = 32  # beyond one for each arm
    CHUNK_NUMBERS = 4000000  # in all those chunks' information matrices together


cdef ptrdiff_t* lay_out(Arena* arena, Patients* patients, const int64_t* arms,
                        Py_ssize_t n) except NULL nogil:
    """Make the chunks and the tiles' memory. Returns the patient at each place, or -1."""
    cdef ptrdiff_t* places = indices(arena, patients.n_arms)
    cdef Py_ssize_t arm, i, last, tiles = 0, q = patients.q
    cdef Py_ssize_t most = max(1, min(<Py_ssize_t>MOST_CHUNKS, CHUNK_NUMBERS // (q * q)))
    cdef Py_ssize_t length = max(<Py_ssize_t>CHUNK_TILES, count_tiles(n) // most + 1)
    cdef Chunk* chunk
    for i in range(n):
        places[arms[i]] += 1
    patients.chunks = <Chunk*>take(arena, (most + 2 * patients.n_arms) * sizeof(Chunk))
    patients.n_chunks = 0
    for arm in range(patients.n_arms):
        last = tiles + count_tiles(places[arm])
        places[arm] = tiles * TILE
        while tiles < last:
            chunk = &patients.chunks[patients.n_chunks]
            chunk.arm, chunk.first, chunk.last = arm, tiles, min(tiles + length, last)
            make_sums(arena, &chunk.sums, q)
            chunk.totals.gradient = doubles(arena, q)
            chunk.totals.information = doubles(arena, q * q)
            patients.n_chunks += 1
            tiles = chunk.last
    patients.design = doubles(arena, tiles * q * TILE)
    patients.response, patients.weights = doubles(arena, tiles * TILE), doubles(arena, tiles * TILE)
    cdef ptrdiff_t* rows = indices(arena, tiles * TILE)
    for i in range(tiles * TILE):
        rows[i] = -1
    for i in range(n):
        rows[places[arms[i]]] = i
        places[arms[i]] += 1
    return rows


cdef void gather(Patients* patients, const Chunk* chunk, const ptrdiff_t* rows,
                 const double* design, const double* response,
                 const double* weights) noexcept nogil:
    cdef Py_ssize_t place, j, q = patients.q
    cdef double* target
    for place in range(chunk.first * TILE, chunk.last * TILE):
        if rows[place] < 0:
            return
        target = patients.design + (place - place % TILE) * q + place % TILE
        for j in range(q):
            target[j * TILE] = design[rows[place] * q + j]
        patients.response[place] = response[rows[place]]
        patients.weights[place] = weights[rows[place]]


cdef int bind_risk_sets(Arena* arena, Patients* patients, const ptrdiff_t* rows, source,
                        const double[:, ::1] events) except -1:
    """`events` must outlive the patients."""
    cdef RiskSets* sets = &patients.sets
    cdef const int64_t[::1] start = source.start, stop = source.stop
    cdef Py_ssize_t c, place, size = patients.n_arms * patients.q
    cdef Py_ssize_t places = patients.chunks[patients.n_chunks - 1].last * TILE
    sets.strata, sets.bins, sets.events = events.shape[0], events.shape[1], &events[0, 0]
    with nogil:
        sets.start = <int32_t*>take(arena, places * sizeof(int32_t))
        sets.stop = <int32_t*>take(arena, places * sizeof(int32_t))
        for place in range(places):
            if rows[place] >= 0:
                sets.start[place], sets.stop[place] = start[rows[place]], stop[rows[place]]
        for c in range(patients.n_chunks):
            patients.chunks[c].changes = doubles(arena, (sets.bins + 1) * patients.q)
            patients.chunks[c].joining = doubles(arena, sets.bins + 1)
        sets.sums = doubles(arena, size * sets.bins)
        sets.drift = doubles(arena, size * sets.strata * sets.bins)
        sets.totals = doubles(arena, sets.strata * sets.bins)
        sets.cumulative = doubles(arena, sets.strata * (sets.bins + 1))
    return 0


cdef class BoundPatients:
    """A tiled copy of a PooledProblem's patients, valid while this object lives."""

    def __cinit__(self, source, int n_threads, const int[::1] stop):
        cdef Patients* patients = &self.patients
        cdef const int64_t[::1] arms = source.arms
        cdef const double* design = address(source.design)
        cdef const double* response = address(source.response)
        cdef const double* weights = address(source.weights)
        cdef const ptrdiff_t* rows
        cdef Py_ssize_t c
        self.arrays = stop
        patients.ops, patients.stop, patients.n_threads = current_ops(), &stop[0], n_threads
        patients.q, patients.n_arms = source.design.shape[1], len(source.offsets)
        patients.link, patients.total_weight = LINKS.index(source.link), source.weights.sum()
        with nogil:
            rows = lay_out(&self.arena, patients, &arms[0], arms.shape[0])
            for c in prange(patients.n_chunks, num_threads=n_threads, schedule="dynamic"):
                gather(patients, &patients.chunks[c], rows, design, response, weights)
        if source.risk_sets is not None:
            self.arrays = stop, source.events
            bind_risk_sets(&self.arena, patients, rows, source.risk_sets, self.arrays[1])

    def __dealloc__(self):
        release(&self.arena)


cdef void tile_logliks(const Patients* patients, const double* y, const double* eta,
                       const double* means, double* logliks) noexcept nogil:
    """Write each patient's log-likelihood, up to a constant."""
    cdef Py_ssize_t i
    if patients.link == IDENTITY:
        for i in range(TILE):
            logliks[i] = -0.5 * (y[i] - eta[i]) * (y[i] - eta[i])
    elif patients.link == LOG:
        for i in range(TILE):
            logliks[i] = y[i] * min(eta[i], LARGEST_LOG_MEAN) - means[i]
    else:  # by the likelier value's chance, which is never near zero
        for i in range(TILE):
            logliks[i] = max(means[i], 1 - means[i])
        patients.ops.log(logliks, TILE)
        for i in range(TILE):
            logliks[i] += y[i] * eta[i] - max(eta[i], 0.0)


cdef void expose(const RiskSets* sets, Py_ssize_t arm, Py_ssize_t tile, double* means,
                 double* slopes) noexcept nogil:
    """Turn a tile's relative hazards into its expected events."""
    cdef const double* cumulative = sets.cumulative + arm % sets.strata * (sets.bins + 1)
    cdef Py_ssize_t i, first = tile * TILE
    for i in range(TILE):
        means[i] *= cumulative[sets.stop[first + i]] - cumulative[sets.start[first + i]]
        slopes[i] = means[i]


cdef int sum_chunk(const Patients* patients, Chunk* chunk, const double* coefficients,
                   bint with_information) except -1 nogil:
    cdef const Ops* ops = patients.ops
    cdef Py_ssize_t tile, i, q = patients.q
    cdef const double* design
    cdef const double* y
    cdef const double* weights
    cdef double eta[TILE]
    cdef double means[TILE]
    cdef double slopes[TILE]
    cdef double terms[TILE]
    cdef double logliks[TILE]
    cdef double variances[TILE]
    fill(logliks, 0, TILE)
    fill(variances, 0, TILE)
    chunk.totals.loglik = chunk.totals.squares = chunk.totals.variances = 0
    for tile in range(chunk.first, chunk.last):
        check_stop(patients.stop)
        design = patients.design + tile * q * TILE
        y, weights = patients.response + tile * TILE, patients.weights + tile * TILE
        ops.dot(design, TILE, q, coefficients, eta)
        inverse_link(ops, patients.link, LARGEST_LOG_MEAN, eta, means, slopes)
        if patients.sets.strata:
            expose(&patients.sets, chunk.arm, tile, means, slopes)
        tile_logliks(patients, y, eta, means, terms)
        for i in range(TILE):
            logliks[i] += weights[i] * terms[i]
            terms[i] = weights[i] * (y[i] - means[i])
            slopes[i] *= weights[i]
            variances[i] += slopes[i]
        chunk.totals.squares += ops.squares(terms, TILE)
        ops.gram(design, TILE, q, terms, &slopes[0] if with_information else NULL,
                 chunk.sums.scratch, chunk.sums.vector, chunk.sums.matrix)
    for i in range(TILE):
        chunk.totals.loglik += logliks[i]
        chunk.totals.variances += variances[i]
    drain(&chunk.sums, q, chunk.totals.gradient,
          chunk.totals.information if with_information else NULL)
    return 0


cdef int sum_patients(Patients* patients, const double* coefficients, bint with_information,
                      Totals* totals) except -1 nogil:
    """Overwrite `totals`, at each arm's coefficients (arms, q). Unless it is asked for, the
    information stays as it was at the last pass."""
    cdef Py_ssize_t c, j, q = patients.q
    cdef const Chunk* chunk
    for c in prange(patients.n_chunks, num_threads=patients.n_threads, schedule="dynamic"):
        sum_chunk(patients, &patients.chunks[c], coefficients + patients.chunks[c].arm * q,
                  with_information)
    totals.loglik = totals.squares = totals.variances = 0
    fill(totals.gradient, 0, patients.n_arms * q)
    fill(totals.information, 0, patients.n_arms * q * q)
    for c in range(patients.n_chunks):
        chunk = &patients.chunks[c]
        totals.loglik += chunk.totals.loglik
        totals.squares += chunk.totals.squares
        totals.variances += chunk.totals.variances
        for j in range(q):
            totals.gradient[chunk.arm * q + j] += chunk.totals.gradient[j]
        for j in range(q * q):
            totals.information[chunk.arm * q * q + j] += chunk.totals.information[j]
    return 0
