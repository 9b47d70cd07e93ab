"""How a chain learns the scale of each move, and the shape of its normal steps, in warm-up."""

from libc.math cimport exp, sqrt

from fastcomp.kernels._core.linalg cimport cholesky
from fastcomp.kernels._core.machine cimport copy, doubles, fill
from fastcomp.kernels._core.random cimport random_standard_uniform

from fastcomp._runtime import constants

cdef double ADAPTATION_DELAY = constants.ADAPTATION_DELAY
cdef double ADAPTATION_GAIN = constants.ADAPTATION_GAIN
cdef double FIRST_LOG_SCALE = constants.FIRST_LOG_SCALE
cdef double FIRST_POWER = constants.FIRST_POWER
cdef double LARGEST_LOG_SCALE = constants.LARGEST_LOG_SCALE
cdef double POWER_RISE = constants.POWER_RISE
cdef double SCALE_JITTER = constants.SCALE_JITTER
cdef double SHAPE_INERTIA = constants.SHAPE_INERTIA
cdef double SHAPED_ACCEPTANCE = constants.SHAPED_ACCEPTANCE
cdef double STRETCH_ACCEPTANCE = constants.STRETCH_ACCEPTANCE


cdef int make_tuning(Arena* arena, Tuning* tuning, const double* start,
                     Py_ssize_t size) except -1 nogil:
    cdef Py_ssize_t j
    tuning.size, tuning.count, tuning.accepted = size, 0, 0
    fill(tuning.log_scale, FIRST_LOG_SCALE, 3)
    tuning.shape, tuning.root = doubles(arena, size * size), doubles(arena, size * size)
    tuning.origin, tuning.sums = doubles(arena, size), doubles(arena, size)
    tuning.products = doubles(arena, size * size)
    copy(tuning.origin, start, size)
    for j in range(size):
        tuning.shape[j * size + j] = 1.0 / size
        tuning.root[j * size + j] = sqrt(1.0 / size)
    return 0


cdef void observe(Tuning* tuning, const double* theta, Move move, bint accepted) noexcept nogil:
    """Nudge this move's scale towards its target acceptance, and add the state to the window."""
    cdef Py_ssize_t j, k, size = tuning.size
    cdef double offset, target = SHAPED_ACCEPTANCE if move == SHAPED else STRETCH_ACCEPTANCE
    cdef double change = ((accepted - target) * ADAPTATION_GAIN
                          / sqrt(ADAPTATION_DELAY + tuning.count))
    tuning.log_scale[<int>move] = min(LARGEST_LOG_SCALE, tuning.log_scale[<int>move] + change)
    tuning.count += 1
    tuning.accepted += accepted and move == SHAPED
    for j in range(size):
        offset = theta[j] - tuning.origin[j]
        tuning.sums[j] += offset
        for k in range(j + 1):
            tuning.products[j * size + k] += offset * (theta[k] - tuning.origin[k])


cdef void close_window(Tuning* tuning, const double* theta, const int* stop) noexcept nogil:
    """Move the proposal's shape towards the window's covariance, and start a new window."""
    cdef Py_ssize_t j, k, size = tuning.size
    cdef double trace = 0, trust = tuning.accepted / (tuning.accepted + SHAPE_INERTIA * size)
    for j in range(size):
        for k in range(j + 1):
            tuning.products[j * size + k] -= tuning.sums[j] * tuning.sums[k] / tuning.count
        trace += tuning.products[j * size + j]
    if tuning.accepted > 1:
        for j in range(size * size):
            tuning.shape[j] += trust * (tuning.products[j] / trace - tuning.shape[j])
        copy(tuning.root, tuning.shape, size * size)
        cholesky(tuning.root, size, 1e-15, False, stop)
    fill(tuning.sums, 0, size)
    fill(tuning.products, 0, size * size)
    copy(tuning.origin, theta, size)
    tuning.count = tuning.accepted = 0


cdef double draw_scale(const Tuning* tuning, Move move, bitgen_t* stream) noexcept nogil:
    return exp(tuning.log_scale[<int>move] + SCALE_JITTER * (random_standard_uniform(stream) - 0.5))


cdef double warm_up_power(Py_ssize_t t, Py_ssize_t warm_up) noexcept nogil:
    """Of the likelihood, which starts flat."""
    return min(1.0, FIRST_POWER + POWER_RISE * t / (warm_up + 1))
