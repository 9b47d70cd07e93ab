# Which arm is best. Its NumPy twin is fastcomp/_engine/best_arm.py.

from fastcomp.kernels._core.machine cimport TILE, copy, fill


cdef inline bint later_arm_wins(double gain, double highest) noexcept nogil:
    """Whether an arm with this gain displaces the best so far. A tie goes to the later arm."""
    return gain >= highest


cdef inline bint second_arm_is_best(Py_ssize_t outcomes, const double* weights, double least_weight,
                                    const double* contrasts) noexcept nogil:
    """For one patient who has two arms."""
    cdef Py_ssize_t k
    cdef double gain = 0
    for k in range(outcomes):
        gain += max(weights[k], least_weight) * contrasts[k]
    return later_arm_wins(gain, 0)


cdef inline void find_best_arms(Py_ssize_t later_arms, Py_ssize_t outcomes, const double* weights,
                                double least_weight, const double* contrasts,
                                const double* barriers, double* best) noexcept nogil:
    """Write the number of each patient's best arm, for one tile.

    `weights` are (outcomes, TILE), and `contrasts` (later_arms, outcomes, TILE). `barriers` (arms,
    TILE) are added to the utilities, unless they are NULL.
    """
    cdef Py_ssize_t arm, i, k
    cdef double highest[TILE]
    cdef double gain[TILE]
    cdef double number, weight
    fill(best, 0, TILE)
    fill(highest, 0, TILE)
    if barriers != NULL:
        copy(highest, barriers, TILE)
    for arm in range(later_arms):
        fill(gain, 0, TILE)
        if barriers != NULL:
            copy(gain, barriers + (arm + 1) * TILE, TILE)
        number = arm + 1
        for k in range(outcomes):
            for i in range(TILE):
                weight = max(weights[k * TILE + i], least_weight)
                gain[i] += weight * contrasts[(arm * outcomes + k) * TILE + i]
        for i in range(TILE):
            best[i] = number if later_arm_wins(gain[i], highest[i]) else best[i]
        for i in range(TILE):
            highest[i] = gain[i] if gain[i] > highest[i] else highest[i]
