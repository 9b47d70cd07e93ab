"""Breslow's baseline hazard at some coefficients, which turns a Poisson pass into Cox's.

Each patient is added where they leave the risk sets, and taken off where they join them. Running
sums then give every set, so the time is patients * columns, whatever the number of bins.
"""

from cython.parallel cimport prange
from libc.math cimport log, sqrt

from fastcomp.kernels._core.machine cimport TILE, check_stop, fill
from fastcomp.kernels._outcomes.links cimport LOG, inverse_link
from fastcomp.kernels._outcomes.patients cimport Chunk, Patients, RiskSets

from fastcomp._runtime import constants, tolerances

cdef double LARGEST_LOG_MEAN = constants.LARGEST_LOG_MEAN
cdef double RISK_SET_ROUNDING = constants.RISK_SET_ROUNDING
cdef double TINY = tolerances.TINY


cdef inline void add_patient(double* sums, const double* x, double risk,
                             Py_ssize_t q) noexcept nogil:
    """`x` is a row of a tile."""
    cdef Py_ssize_t j
    for j in range(q):
        sums[j] += risk * x[j * TILE]


cdef int sum_changes(const Patients* patients, Chunk* chunk,
                     const double* coefficients) except -1 nogil:
    """Write how the sum of weight * relative hazard * x changes, going back over each bin edge."""
    cdef const RiskSets* sets = &patients.sets
    cdef Py_ssize_t tile, i, place, q = patients.q
    cdef const double* design
    cdef double eta[TILE]
    cdef double risks[TILE]
    cdef double slopes[TILE]
    fill(chunk.changes, 0, (sets.bins + 1) * q)
    fill(chunk.joining, 0, sets.bins + 1)
    for tile in range(chunk.first, chunk.last):
        check_stop(patients.stop)
        design = patients.design + tile * q * TILE
        patients.ops.dot(design, TILE, q, coefficients, eta)
        inverse_link(patients.ops, LOG, LARGEST_LOG_MEAN, eta, risks, slopes)
        for i in range(TILE):
            place = tile * TILE + i
            risks[i] *= patients.weights[place]
            add_patient(chunk.changes + sets.stop[place] * q, design + i, risks[i], q)
            if sets.start[place]:
                chunk.joining[sets.start[place]] += risks[i]
                add_patient(chunk.changes + sets.start[place] * q, design + i, -risks[i], q)
    return 0


cdef void sum_risk_sets(Patients* patients) noexcept nogil:
    """Write each arm's sums over its risk sets, and each stratum's totals."""
    cdef RiskSets* sets = &patients.sets
    cdef Py_ssize_t c, arm, b, j, q = patients.q, bins = sets.bins
    cdef const Chunk* chunk
    cdef double* sums
    cdef double yet_to_enter
    fill(sets.sums, 0, patients.n_arms * bins * q)
    fill(sets.totals, TINY, sets.strata * bins)
    for c in range(patients.n_chunks):
        chunk = &patients.chunks[c]
        for j in range(bins * q):
            sets.sums[chunk.arm * bins * q + j] += chunk.changes[q + j]
        yet_to_enter = 0
        for b in range(bins - 1, -1, -1):
            yet_to_enter += chunk.joining[b + 1]
            sets.totals[chunk.arm % sets.strata * bins + b] += RISK_SET_ROUNDING * yet_to_enter
    for arm in range(patients.n_arms):
        sums = sets.sums + arm * bins * q
        for j in range((bins - 1) * q - 1, -1, -1):
            sums[j] += sums[j + q]
        for b in range(bins):  # the design's first column is one
            sets.totals[arm % sets.strata * bins + b] += max(sums[b * q], 0.0)


cdef void write_drift(Patients* patients, Py_ssize_t arm) noexcept nogil:
    """Write one arm's part of PooledSolution.drift, at a dispersion of one."""
    cdef RiskSets* sets = &patients.sets
    cdef Py_ssize_t b, j, q = patients.q, bins = sets.bins, row = arm % sets.strata * bins
    cdef const double* sums = sets.sums + arm * bins * q
    cdef const double* events = sets.events + row
    cdef const double* totals = sets.totals + row
    cdef double mean, n_events = TINY
    for b in range(bins):
        n_events += events[b]
    for j in range(q):
        mean = 0
        for b in range(bins):
            mean += events[b] * sums[b * q + j] / totals[b] / n_events
        for b in range(bins):
            sets.drift[(arm * q + j) * sets.strata * bins + row + b] = (
                sqrt(events[b]) * (sums[b * q + j] / totals[b] - mean) if events[b] else 0.0)


cdef int update_exposures(Patients* patients, const double* coefficients,
                          double* loglik) except -1 nogil:
    """Write each stratum's cumulative hazard, and add the baseline's part to `loglik` (IN, OUT)."""
    cdef RiskSets* sets = &patients.sets
    cdef Py_ssize_t c, arm, stratum, b, bins = sets.bins
    cdef double events, hazard
    cdef double* cumulative
    for c in prange(patients.n_chunks, num_threads=patients.n_threads, schedule="dynamic"):
        sum_changes(patients, &patients.chunks[c],
                    coefficients + patients.chunks[c].arm * patients.q)
    sum_risk_sets(patients)
    for stratum in range(sets.strata):
        cumulative = sets.cumulative + stratum * (bins + 1)
        for b in range(bins):
            events = sets.events[stratum * bins + b]
            hazard = events / sets.totals[stratum * bins + b]
            cumulative[b + 1] = cumulative[b] + hazard
            if events:
                loglik[0] += events * log(hazard)
    for arm in range(patients.n_arms):
        write_drift(patients, arm)
    return 0
