from fastcomp.kernels._core.linalg cimport Tiles
from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._core.random cimport bitgen_t

# The fields of fastcomp._engine.threshold_records.Generative that cohorts are drawn from, and the
# sums that every draw's least squares starts with.
cdef struct Simulator:
    Py_ssize_t n, outcomes
    const double* propensity
    const double* means  # (n, 2, K)
    const double* residuals  # (n, 2, K)
    const double* levels  # (K, 2)
    const double* coupling  # (K, K)
    Tiles basis
    double* totals  # X.sum(axis=0)
    double* grams  # (2, q, q): on the arms' coding, if everyone received their likelier arm
    const int* stop

# One simulated cohort, and its outcome models.
cdef struct Draw:
    unsigned char* treated
    double* contrasts  # (n, K)
    double* coefficients  # (2, K, q): of the two arms' mean, and of half their difference

cdef int make_simulator(Arena* arena, Simulator* simulator, object source,
                        const int* stop) except -1
cdef int make_draw(Arena* arena, Draw* draw, const Simulator* simulator,
                   bitgen_t* stream) except -1 nogil
