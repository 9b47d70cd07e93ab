"""Least squares within each arm, for refits. _nuisance/outcomes/linear.py is the readable form."""

from fastcomp.kernels._core.linalg cimport Sums, cholesky, drain, make_sums, solve_with_factor
from fastcomp.kernels._core.machine cimport TILE, check_stop, copy, count_tiles, doubles, take

from fastcomp._runtime import constants

cdef double SPANNED_OUTCOME_TERM = constants.SPANNED_OUTCOME_TERM


cdef int make_regression(Arena* arena, Regression* fit, const Tiles* design, const double* outcomes,
                         Py_ssize_t n_arms, Py_ssize_t n_outcomes,
                         const int* stop) except -1 nogil:
    cdef Py_ssize_t q = design.columns
    fit[0] = Regression(design, outcomes, n_arms, n_outcomes, doubles(arena, n_arms * q * q),
                        doubles(arena, n_arms * n_outcomes * q), stop)
    return 0


cdef int sum_products(Arena* arena, Regression* fit, Py_ssize_t place,
                      const double* factors) except -1 nogil:
    """Overwrite the sums at `place`, with each patient multiplied by `factors` (padded n).

    Tiles without any factor are skipped, so patients sorted by arm cost one pass for all the arms.
    """
    cdef const Tiles* design = fit.design
    cdef Py_ssize_t tile, first, rows, i, k, q = design.columns
    cdef Sums* sums = <Sums*>take(arena, fit.n_outcomes * sizeof(Sums))
    cdef double scaled[TILE]
    for k in range(fit.n_outcomes):
        make_sums(arena, &sums[k], q)
    for tile in range(count_tiles(design.padded)):
        check_stop(fit.stop)
        first = tile * TILE
        rows = min(<Py_ssize_t>TILE, design.padded - first)
        if design.ops.squares(factors + first, rows) == 0:
            continue
        for k in range(fit.n_outcomes):
            for i in range(rows):
                scaled[i] = factors[first + i] * fit.outcomes[k * design.padded + first + i]
            design.ops.gram(design.data + first * q, rows, q, scaled,
                            factors + first if k == 0 else NULL,
                            sums[k].scratch, sums[k].vector, sums[k].matrix)
    for k in range(fit.n_outcomes):
        drain(&sums[k], q, fit.coefficients + (place * fit.n_outcomes + k) * q,
              fit.grams + place * q * q if k == 0 else NULL)
    return 0


cdef void to_coding(double* sums, Py_ssize_t n_arms, Py_ssize_t size) noexcept nogil:
    """Overwrite each arm's own sums (arms, size) with those on the arms' coding."""
    cdef Py_ssize_t arm, j
    for j in range(size):
        for arm in range(1, n_arms):
            sums[j] += sums[arm * size + j]
        for arm in range(1, n_arms):
            sums[arm * size + j] = 2 * sums[arm * size + j] - sums[j]


cdef int sum_by_arm(Arena* arena, Regression* fit, const double* arms,
                    const double* weights) except -1 nogil:
    """Overwrite all the sums, from each patient's arm and weight (padded n)."""
    cdef Py_ssize_t arm, i, q = fit.design.columns
    cdef double* own = doubles(arena, fit.design.padded)
    cdef double number
    for arm in range(fit.n_arms):
        number = arm
        for i in range(fit.design.padded):
            own[i] = weights[i] if arms[i] == number else 0.0
        sum_products(arena, fit, arm, own)
    to_coding(fit.grams, fit.n_arms, q * q)
    to_coding(fit.coefficients, fit.n_arms, fit.n_outcomes * q)
    return 0


cdef inline double coded_product(const double* grams, Py_ssize_t block, Py_ssize_t arm,
                                 Py_ssize_t earlier) noexcept nogil:
    """One cell of the Gram matrix. Codes are 1 or -1, and no patient has two later arms."""
    if arm == earlier:
        return grams[0]
    if earlier == 0:
        return grams[arm * block]
    return -grams[0] - grams[arm * block] - grams[earlier * block]


cdef int solve(Arena* arena, Regression* fit) except -1 nogil:
    """Overwrite the products with coefficients. A term that earlier ones span gets zero."""
    cdef Py_ssize_t row, column, arm, k, q = fit.design.columns, size = fit.n_arms * q
    cdef double* root = doubles(arena, size * size)
    cdef double* vector = doubles(arena, size)
    for row in range(size):
        for column in range(row + 1):
            root[row * size + column] = coded_product(fit.grams + row % q * q + column % q, q * q,
                                                      row // q, column // q)
    cholesky(root, size, SPANNED_OUTCOME_TERM, True, fit.stop)
    for k in range(fit.n_outcomes):
        for arm in range(fit.n_arms):
            copy(vector + arm * q, fit.coefficients + (arm * fit.n_outcomes + k) * q, q)
        solve_with_factor(root, size, vector)
        for arm in range(fit.n_arms):
            copy(fit.coefficients + (arm * fit.n_outcomes + k) * q, vector + arm * q, q)
    return 0
