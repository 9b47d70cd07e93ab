from fastcomp.kernels._core.linalg cimport Sums, Tiles
from fastcomp.kernels._core.machine cimport Arena, inner

# The accuracy model. Threads share it and only read it.
cdef struct Logistic:
    const double* design  # (n, p), row-major
    Py_ssize_t n, p
    Tiles tiles
    double copies  # patients that each tiled row stands for
    double* centre  # X.mean(axis=0)
    double* gram  # X.T @ X / n
    double* penalty  # the objective subtracts beta @ penalty @ beta / 2
    const int* stop
    # For bounds; bounds.pyx fills them in.
    double* sizes  # at least each column's largest; NULL until then
    float* rounded  # the tiles over those sizes; NULL if too many to copy
    bint has_heavy  # the first tile holds rows of far greater leverage than the rest

# What one pass over the patients tells about a value of beta. None of it depends on S.
cdef struct Anchor:
    double* beta
    double* mean  # S - mean is the gradient
    double* hessian  # kept only if there are heavy rows
    double* root  # the inverse Hessian is root.T @ root
    float* variance
    float* skew
    double partition  # beta @ S - partition is the objective
    double leverage  # the largest outside any heavy rows, or negative until it is needed
    double* waypoint  # root @ (S - mean), for the last S whose step was applied to every row
    double waypoint_reach  # the most that this step moved a row
    Py_ssize_t last_used

# The heavy rows' part of the partition, with its gradient and Hessian; and the rest's.
cdef struct HeavyFit:
    double* beta
    double* mean
    double* hessian
    double* light_gradient
    double* light_hessian
    double* direction

# One thread's Newton-Raphson state.
cdef struct Solver:
    const Logistic* model
    Anchor* anchors
    int n_anchors
    Py_ssize_t clock
    int home  # the anchor that quick bounds start from
    int checks  # passes for bounds since home last moved
    Py_ssize_t unconverged
    double* step
    double* origin
    double* work
    float* rounded_step
    float* rounded_tile
    Sums sums
    HeavyFit heavy

cdef struct LogisticFit:
    double loglik
    bint separated, converged

cdef int make_logistic(Arena* arena, Logistic* model, const double* design, Py_ssize_t n,
                       Py_ssize_t p, const double* ridge, const int* stop) except -1 nogil
cdef int set_penalty(Arena* arena, Logistic* model, const double* ridge) except -1 nogil
cdef int make_solver(Arena* arena, Solver* solver, const Logistic* model,
                     bint for_bounds) except -1 nogil
cdef int better_slot(const Solver* solver, const double* statistic) noexcept nogil
cdef double newton_direction(Solver* solver, const Anchor* anchor,
                             const double* statistic) noexcept nogil
cdef double furthest_heavy_row(Solver* solver, const double* step) noexcept nogil
cdef int newton_step(Solver* solver, const double* statistic, int slot) except -1 nogil
cdef int maximise(Solver* solver, const double* statistic, bint roughly, double* beta,
                  LogisticFit* fit) except -1 nogil
cdef Py_ssize_t sum_agreeing(const Logistic* model, const unsigned char* agree,
                             double* statistic) noexcept nogil
cdef int fit_statistic(const Logistic* model, const double* statistic, const double* start,
                       double* beta, LogisticFit* fit) except -1 nogil


cdef inline double objective(const Anchor* anchor, const double* statistic,
                             Py_ssize_t p) noexcept nogil:
    """The penalised log-likelihood of this statistic at the anchor's beta."""
    return inner(anchor.beta, statistic, p) - anchor.partition
