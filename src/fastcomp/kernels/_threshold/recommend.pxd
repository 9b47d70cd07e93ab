from libc.math cimport exp, fabs, log

from fastcomp.kernels._core.machine cimport inner


cdef inline double threshold(const double* contrasts) noexcept nogil:
    """The log-odds of the first weight at which two opposed contrasts cancel."""
    return log(fabs(contrasts[1]) / fabs(contrasts[0]))


cdef inline int fixed_decision(const double* contrasts, Py_ssize_t outcomes,
                               bint zero_weights) noexcept nogil:
    """1 or 0 for a patient who is always or never treated, and -1 for a conflicted one."""
    cdef Py_ssize_t k, positive = 0, negative = 0
    for k in range(outcomes):
        positive += contrasts[k] > 0
        negative += contrasts[k] < 0
    if negative == 0:
        return 1
    return 0 if negative == outcomes or (positive == 0 and not zero_weights) else -1


cdef inline bint past_threshold(const double* contrasts, double eta) noexcept nogil:
    """Whether a conflicted patient is treated when the first weight has log-odds `eta`."""
    return eta >= threshold(contrasts) if contrasts[0] > 0 else eta <= threshold(contrasts)


cdef inline bint softmax_treats(const double* design, Py_ssize_t d, const double* contrasts,
                                Py_ssize_t outcomes, const double* theta,
                                double* scores) noexcept nogil:
    """Whether one patient's weighted contrasts sum to zero or more. `scores` is scratch."""
    cdef Py_ssize_t k
    cdef double top = 0, total = 0
    scores[outcomes - 1] = 0
    for k in range(outcomes - 1):
        scores[k] = inner(design, theta + k * d, d)
        top = max(top, scores[k])
    for k in range(outcomes):
        total += exp(max(scores[k] - top, -700.0)) * contrasts[k]
    return total >= 0
