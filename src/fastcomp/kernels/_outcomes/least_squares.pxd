from fastcomp.kernels._core.linalg cimport Tiles
from fastcomp.kernels._core.machine cimport Arena

# Regressions of K outcomes on the design within each arm. Sums are on the arms' coding: the first
# is over all patients, and each later one is that arm's less the other arms'.
cdef struct Regression:
    const Tiles* design  # (n, q)
    const double* outcomes  # (K, padded n)
    Py_ssize_t n_arms, n_outcomes
    double* grams  # (arms, q, q)
    double* coefficients  # (arms, K, q): the products with the outcomes, until `solve`
    const int* stop

cdef int make_regression(Arena* arena, Regression* fit, const Tiles* design, const double* outcomes,
                         Py_ssize_t n_arms, Py_ssize_t n_outcomes,
                         const int* stop) except -1 nogil
cdef int sum_by_arm(Arena* arena, Regression* fit, const double* arms,
                    const double* weights) except -1 nogil
cdef int solve(Arena* arena, Regression* fit) except -1 nogil
