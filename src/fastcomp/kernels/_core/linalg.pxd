from fastcomp.kernels._core.machine cimport Arena, Ops

# A matrix as a run of tiles, with zero rows up to `padded`. Row i's tile starts at
# data + i * columns, when i is a multiple of TILE.
cdef struct Tiles:
    const Ops* ops
    double* data
    Py_ssize_t rows, padded, columns

# Running sums of X.T @ u and X.T @ diag(w) @ X.
cdef struct Sums:
    double* vector
    double* matrix
    double* scratch

cdef double* tiled(Arena* arena, const double* matrix, Py_ssize_t n, Py_ssize_t columns,
                   Py_ssize_t base) except NULL nogil
cdef int pack(Arena* arena, Tiles* tiles, const double* matrix, Py_ssize_t rows,
              Py_ssize_t columns) except -1 nogil
cdef int make_sums(Arena* arena, Sums* sums, Py_ssize_t columns) except -1 nogil
cdef void drain(Sums* sums, Py_ssize_t columns, double* vector, double* matrix) noexcept nogil
cdef void cross_products(const Tiles* tiles, Sums* sums, const double* u, const double* w,
                         double* vector, double* matrix, const int* stop) noexcept nogil
cdef void cholesky(double* matrix, Py_ssize_t size, double tolerance, bint drop,
                   const int* stop) noexcept nogil
cdef void invert_lower(double* lower, Py_ssize_t size, const int* stop) noexcept nogil
cdef void solve_with_root(const double* root, Py_ssize_t size, double* vector) noexcept nogil
cdef double quadratic(const double* matrix, const double* vector, Py_ssize_t size) noexcept nogil
cdef void solve_with_factor(const double* lower, Py_ssize_t size, double* vector) noexcept nogil
