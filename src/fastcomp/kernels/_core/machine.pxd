from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t

cdef extern from "simd.h" nogil:
    enum:
        TILE "FC_TILE"
        RUN "FC_RUN"
        SPARE_CELLS "FC_SPARE_CELLS"
        RUNNING "FC_RUNNING"  # the earlier arms' odds, summed
        TAKEN "FC_TAKEN"  # the patient's weight, if one of them was chosen
        MASS "FC_MASS"  # the weight, over all the arms' odds
        GAP "FC_GAP"  # the highest utility, less the chosen arm's once that is reached
        SHARE "FC_SHARE"  # this arm's chance against the earlier ones
        SURPRISE "FC_SURPRISE"  # its weighted residual
        SPREAD "FC_SPREAD"  # its weighted variance
        SPLIT_ROWS "FC_SPLIT_ROWS"

    # `tiles` may span many tiles; `tile` is one. Row counts are multiples of RUN.
    ctypedef struct Ops "fc_ops":
        const char* name
        # out = X @ coef
        void (*dot)(const double* tiles, ptrdiff_t rows, ptrdiff_t columns, const double* coef,
                    double* out) noexcept nogil
        # The same for a row-major matrix, with any number of rows
        void (*dot_rows)(const double* matrix, ptrdiff_t rows, ptrdiff_t columns,
                         const double* coef, double* out) noexcept nogil
        # x = exp(x), for x <= 700
        void (*exp)(double* x, ptrdiff_t rows) noexcept nogil
        # For one tile: top = scores.max(axis=1), odds = exp(scores - top), total = odds.sum(axis=1)
        void (*odds)(const double* scores, ptrdiff_t columns, double* odds, double* top,
                     double* total) noexcept nogil
        # Update the rows above for the binary choice between `arm` and those before it
        void (*split_off)(const double* odds, const double* utility, const double* chosen,
                          const double* weights, double arm, double* rows) noexcept nogil
        # x @ x, for any count
        double (*squares)(const double* x, ptrdiff_t count) noexcept nogil
        # x = log(x), for positive normal numbers
        void (*log)(double* x, ptrdiff_t rows) noexcept nogil
        # deviation = tile - mean, then mean += share * deviation, on whole tiles
        void (*recentre)(double* deviation, double* mean, const double* tile, const double* share,
                         ptrdiff_t columns) noexcept nogil
        # The first three cumulants of Bernoulli(expit(eta)). sum(log(1 + exp(eta))) is the
        # result plus the log of what `product` is multiplied by.
        double (*expit)(const double* eta, ptrdiff_t rows, double* mean, double* variance,
                        double* skew, double* product) noexcept nogil
        # vector += X.T @ u and, unless w is NULL, matrix += X.T @ diag(w) @ X; four lanes a cell
        void (*gram)(const double* tile, ptrdiff_t rows, ptrdiff_t columns, const double* u,
                     const double* w, double* scratch, double* vector,
                     double* matrix) noexcept nogil
        # The largest of ((X @ lower.T) ** 2).sum(axis=1)
        double (*longest)(const double* tiles, ptrdiff_t rows, ptrdiff_t columns,
                          const double* lower) noexcept nogil
        # With s = X @ coef, on whole tiles: out = max(abs(s)), skew @ s**3, variance @ s**4
        void (*moments)(const float* tiles, ptrdiff_t rows, ptrdiff_t columns, const float* coef,
                        const float* skew, const float* variance, double* out) noexcept nogil
        # out += factors @ matrix[rows], for a row-major matrix
        void (*add_rows)(const double* matrix, ptrdiff_t columns, const ptrdiff_t* rows,
                         const double* factors, ptrdiff_t count, double* out) noexcept nogil
        # out[cells[i], p] += x[rows[i]] ** p * matrix[rows[i]], for p below `powers`, which is 2
        # or 3. The matrix is row-major, and its columns are a multiple of four.
        void (*scatter_rows)(const double* matrix, ptrdiff_t columns, const ptrdiff_t* rows,
                             const ptrdiff_t* cells, ptrdiff_t count, const double* x,
                             ptrdiff_t powers, double* out) noexcept nogil
        # For each tile: one bit for each negative entry of X @ [*point, 1], and doubt if any entry
        # is within tolerance of zero
        void (*signs)(const float* tiles, ptrdiff_t words, ptrdiff_t width, const float* point,
                      float tolerance, uint64_t* negative, int* doubts) noexcept nogil
        # For a tile [X, R] and terms R * exp([X @ theta.T, 0]): one bit for each negative sum.
        # `ratios` gets abs(sum) / sum(abs(terms)), or zero where exp is out of range; doubt if
        # any is within tolerance.
        uint64_t (*softmax_signs)(const float* tile, ptrdiff_t d, ptrdiff_t outcomes,
                                  const float* theta, float tolerance, int* doubt,
                                  float* ratios) noexcept nogil
        # One bit for each negative entry of (x + step * rates) * signs, over at most 64 rows
        uint64_t (*overshoots)(const double* x, const double* rates, const double* signs,
                               double step, ptrdiff_t rows) noexcept nogil
        # x += step * rates
        void (*add_multiple)(double* x, const double* rates, double step,
                             ptrdiff_t rows) noexcept nogil
        # M[:, column] = (M[:, column] - M[:, :column] @ pivots) * scale, for any number of rows
        void (*eliminate)(double* matrix, ptrdiff_t rows, ptrdiff_t stride, const double* pivots,
                          ptrdiff_t column, double scale) noexcept nogil

    int lowest_bit "fc_lowest_bit"(uint64_t word)
    void prefetch "fc_prefetch"(const void* address)  # harmless beyond an array's end
    bint is_set "fc_is_set"(const int* flag)

# Blocks that are freed together. Start one with `arena.last = NULL`.
cdef struct Arena:
    void* last

cdef const Ops* current_ops() noexcept nogil
cdef void* take(Arena* arena, size_t size) except NULL nogil
cdef void release(Arena* arena) noexcept nogil
cdef int abandon() except -1 nogil
cdef const double* address(object array) except? NULL


cdef inline double* doubles(Arena* arena, Py_ssize_t count) except NULL nogil:
    return <double*>take(arena, count * sizeof(double))


cdef inline float* floats(Arena* arena, Py_ssize_t count) except NULL nogil:
    return <float*>take(arena, count * sizeof(float))


cdef inline ptrdiff_t* indices(Arena* arena, Py_ssize_t count) except NULL nogil:
    return <ptrdiff_t*>take(arena, count * sizeof(ptrdiff_t))


cdef inline Py_ssize_t count_tiles(Py_ssize_t rows) noexcept nogil:
    return (rows + TILE - 1) // TILE


cdef inline int check_stop(const int* stop) except -1 nogil:
    return abandon() if is_set(stop) else 0


cdef inline void copy(double* target, const double* source, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        target[j] = source[j]


cdef inline void fill(double* target, double value, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        target[j] = value


cdef inline double inner(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    """A long sum is split in eight, so that its additions need not wait for each other."""
    cdef Py_ssize_t run, j, runs = count // 8 if count >= 16 else 0
    cdef double parts[8]
    cdef double total = 0
    if runs:
        for j in range(8):
            parts[j] = a[j] * b[j]
        for run in range(1, runs):
            for j in range(8):
                parts[j] += a[8 * run + j] * b[8 * run + j]
        total = (((parts[0] + parts[4]) + (parts[2] + parts[6]))
                 + ((parts[1] + parts[5]) + (parts[3] + parts[7])))
    for j in range(8 * runs, count):
        total += a[j] * b[j]
    return total


cdef inline uint64_t scramble(uint64_t key) noexcept nogil:
    """The SplitMix64 finaliser: a fixed, well-spread hash."""
    key = (key + 1) * 0x9E3779B97F4A7C15ULL
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ULL
    key = (key ^ (key >> 27)) * 0x94D049BB133111EBULL
    return key ^ (key >> 31)
