"""Dense linear algebra for tall, narrow matrices, without BLAS and so without its threads.

A routine that is asked to stop leaves its work undone. Its caller's result is never used.
"""

from libc.math cimport sqrt

from fastcomp.kernels._core.machine cimport (
    RUN, SPARE_CELLS, TILE, count_tiles, current_ops, doubles, inner, is_set,
)


cdef double* tiled(Arena* arena, const double* matrix, Py_ssize_t n, Py_ssize_t columns,
                   Py_ssize_t base) except NULL nogil:
    """Tiles of a row-major matrix. Its first `base` columns, if any, are subtracted from each
    later run of that many, and left out."""
    cdef Py_ssize_t tile, first, i, j, rows, width = columns - base
    cdef double* tiles = doubles(arena, count_tiles(n) * TILE * width)
    cdef const double* source
    cdef const double* origin
    cdef double* target
    for tile in range(count_tiles(n)):
        first = tile * TILE
        rows = min(<Py_ssize_t>TILE, n - first)
        for j in range(width):
            source, target = matrix + first * columns + base + j, tiles + first * width + j * TILE
            if base:
                origin = matrix + first * columns + j % base
                for i in range(rows):
                    target[i] = source[i * columns] - origin[i * columns]
            else:
                for i in range(rows):
                    target[i] = source[i * columns]
    return tiles


cdef int pack(Arena* arena, Tiles* tiles, const double* matrix, Py_ssize_t rows,
              Py_ssize_t columns) except -1 nogil:
    """Copy a row-major matrix into tiles, which vector instructions read a column at a time."""
    tiles.ops = current_ops()
    tiles.rows, tiles.padded, tiles.columns = rows, (rows + RUN - 1) // RUN * RUN, columns
    tiles.data = tiled(arena, matrix, rows, columns, 0)
    return 0


cdef int make_sums(Arena* arena, Sums* sums, Py_ssize_t columns) except -1 nogil:
    """Zeroed running sums, with four lanes for each cell."""
    sums.vector = doubles(arena, 4 * columns)
    sums.matrix = doubles(arena, 4 * (columns + SPARE_CELLS) * (columns + SPARE_CELLS))
    sums.scratch = doubles(arena, TILE * columns)
    return 0


cdef inline double drain_cell(double* lanes) noexcept nogil:
    cdef double total = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3])
    lanes[0] = lanes[1] = lanes[2] = lanes[3] = 0
    return total


cdef void drain(Sums* sums, Py_ssize_t columns, double* vector, double* matrix) noexcept nogil:
    """Write the sums out, and zero them. `matrix` may be NULL."""
    cdef Py_ssize_t j, k, stride = columns + SPARE_CELLS
    for j in range(columns):
        vector[j] = drain_cell(sums.vector + 4 * j)
        if matrix != NULL:
            for k in range(j + 1):
                matrix[j * columns + k] = drain_cell(sums.matrix + 4 * (j * stride + k))
                matrix[k * columns + j] = matrix[j * columns + k]


cdef void cross_products(const Tiles* tiles, Sums* sums, const double* u, const double* w,
                         double* vector, double* matrix, const int* stop) noexcept nogil:
    """X.T @ u and, unless w is NULL, X.T @ diag(w) @ X. Both have `padded` entries."""
    cdef Py_ssize_t tile, i
    for tile in range(count_tiles(tiles.padded)):
        i = tile * TILE
        if is_set(stop):
            break
        tiles.ops.gram(tiles.data + i * tiles.columns, min(<Py_ssize_t>TILE, tiles.padded - i),
                       tiles.columns, u + i, w + i if w != NULL else NULL, sums.scratch,
                       sums.vector, sums.matrix)
    drain(sums, tiles.columns, vector, matrix)


cdef void cholesky(double* matrix, Py_ssize_t size, double tolerance, bint drop,
                   const int* stop) noexcept nogil:
    """Overwrite the lower triangle with its factor.

    A pivot below `tolerance` times its diagonal entry marks a column that earlier ones span.
    With `drop` that column becomes zero; otherwise the pivot is raised to the tolerance.
    """
    cdef Py_ssize_t j
    cdef double pivot, floor, scale
    cdef double* row
    for j in range(size):
        if is_set(stop):
            return
        row = matrix + j * size
        floor = tolerance * row[j]
        pivot = row[j] - inner(row, row, j)
        if pivot <= floor:
            pivot = 0 if drop else floor
        row[j] = sqrt(pivot)
        scale = 1 / row[j] if pivot > 0 else 0
        current_ops().eliminate(row + size, size - j - 1, size, row, j, scale)


cdef void invert_lower(double* lower, Py_ssize_t size, const int* stop) noexcept nogil:
    """Invert a Cholesky factor in place. Dropped columns stay zero."""
    cdef Py_ssize_t i, j, k
    cdef double factor, scale
    cdef double* row
    for i in range(size):
        if is_set(stop):
            return
        row = lower + i * size
        for k in range(i):  # along rows, which is the order of memory
            factor = row[k]
            for j in range(k):
                row[j] += factor * lower[k * size + j]
            row[k] = factor * lower[k * size + k]
        scale = 1 / row[i] if row[i] > 0 else 0
        for j in range(i):
            row[j] *= -scale
        row[i] = scale


cdef void solve_with_root(const double* root, Py_ssize_t size, double* vector) noexcept nogil:
    """vector = root.T @ root @ vector, where `root` comes from invert_lower."""
    cdef Py_ssize_t i, j
    cdef double factor
    for i in range(size - 1, -1, -1):
        vector[i] = inner(root + i * size, vector, i + 1)
    for i in range(size):  # along rows, which is the order of memory
        factor = vector[i]
        for j in range(i):
            vector[j] += root[i * size + j] * factor
        vector[i] = root[i * size + i] * factor


cdef void solve_with_factor(const double* lower, Py_ssize_t size, double* vector) noexcept nogil:
    """Solve lower @ lower.T @ x = vector, in place. A dropped column gets zero."""
    cdef Py_ssize_t i, j
    cdef double pivot, solved
    for i in range(size):
        pivot = lower[i * size + i]
        vector[i] = (vector[i] - inner(lower + i * size, vector, i)) / pivot if pivot > 0 else 0
    for i in range(size - 1, -1, -1):
        pivot = lower[i * size + i]
        solved = vector[i] = vector[i] / pivot if pivot > 0 else 0
        for j in range(i):
            vector[j] -= lower[i * size + j] * solved


cdef double quadratic(const double* matrix, const double* vector, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(size):
        total += vector[j] * inner(matrix + j * size, vector, size)
    return total
