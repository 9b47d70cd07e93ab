"""What every kernel needs: the instruction set, memory and interruption."""

from libc.string cimport memset

cdef extern from "simd_sets.h" nogil:
    const bint FC_OPENMP
    int fc_supported_ops(const Ops** sets)
    void* fc_allocate(size_t size)
    void fc_free(void* block)

cdef enum:
    LINK_BYTES = 64  # a whole cache line, so that what follows stays aligned

cdef const Ops* supported[2]
cdef int n_supported = fc_supported_ops(supported)
cdef const Ops* selected = supported[n_supported - 1]

OPENMP = FC_OPENMP
TILE_ROWS = TILE


def instruction_sets():
    """The sets that this processor runs, fastest first."""
    return tuple([supported[j].name.decode() for j in reversed(range(n_supported))])


def instruction_set():
    return selected.name.decode()


def select_instruction_set(name):
    global selected
    if name not in instruction_sets():
        raise ValueError(
            f"This processor runs the instruction sets {instruction_sets()}, not {name!r}. "
            "Set FASTCOMP_ISA to one of them, or unset it."
        )
    selected = supported[n_supported - 1 - instruction_sets().index(name)]


def sum_of_squares(array):
    cdef const double* values = address(array)
    cdef Py_ssize_t size = array.size
    cdef double total
    with nogil:
        total = selected.squares(values, size)
    return total


cdef const Ops* current_ops() noexcept nogil:
    return selected


cdef void* take(Arena* arena, size_t size) except NULL nogil:
    """Zeroed memory that lives until the arena is released."""
    cdef char* block = <char*>fc_allocate(size + LINK_BYTES)
    if block == NULL:
        with gil:
            raise MemoryError(f"fastcomp could not allocate {size:,} bytes")
    (<void**>block)[0] = arena.last
    arena.last = block
    return memset(block + LINK_BYTES, 0, size)


cdef void release(Arena* arena) noexcept nogil:
    cdef void* block
    while arena.last != NULL:
        block = arena.last
        arena.last = (<void**>block)[0]
        fc_free(block)


cdef int abandon() except -1 nogil:
    with gil:
        raise InterruptedError("the kernel was asked to stop")


cdef const double* address(object array) except? NULL:
    """The start of an array of doubles; NULL for None or for an empty one."""
    if array is None or not array.size:
        return NULL
    if not array.flags.c_contiguous:  # reshape would hand back a temporary copy
        raise ValueError("arrays for the kernels must be C-contiguous")
    cdef const double[::1] flat = array.reshape(-1)
    return &flat[0]
