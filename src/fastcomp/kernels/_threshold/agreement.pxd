from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t

from fastcomp.kernels._core.machine cimport Arena, Ops
from fastcomp.kernels._threshold.problem cimport Problem

# How a point decides a patient whose contrasts conflict.
cdef enum Geometry:
    THRESHOLD  # two outcomes; the point is theta, and x @ theta is compared with a threshold
    CONSTANT  # the point is one vector of weights
    SOFTMAX  # three or more outcomes; the point is theta

# The conflicted patients, 64 to a word. Twins, who are alike in all that decides their agreement,
# take one place. Threads share it and only read it.
cdef struct Boundary:
    const Problem* problem
    const Ops* ops
    Geometry geometry
    Py_ssize_t width, size, words
    Py_ssize_t depth  # numbers for each patient in `planes`
    ptrdiff_t* patients  # one of each set of twins
    Py_ssize_t* twins  # how many each stands for, or NULL if none were merged
    const double* rows  # what a flip adds to S: by place if twins were merged, or else by patient
    # Tiles, signed so that positive agrees. THRESHOLD, CONSTANT: unit normals, then offsets.
    # SOFTMAX: the utility design, the contrasts, then one over the design's length.
    float* planes
    double longest  # SOFTMAX: the longest row of the utility design
    double* statistic  # S, and the number who agree, if every conflicted patient agreed
    Py_ssize_t agreeing

# The patients nearest to flipping at `centre`, nearest first.
cdef struct Nearby:
    bint valid
    Py_ssize_t capacity, debt
    double* centre
    ptrdiff_t* within  # patients in or inside each ring of distance
    ptrdiff_t* places  # positions in the boundary
    unsigned short* rings
    float* planes
    uint64_t* disagree

# One thread's view of who agrees. `scan` lists what a point would change; `commit` moves there.
cdef struct Scanner:
    const Boundary* boundary
    uint64_t* disagree
    double* point
    float* rounded
    double* scores
    uint64_t* after  # who would disagree, in the words last scanned
    int* doubts  # whether single precision could not decide each of those words
    Nearby nearby
    bint scanned_nearby
    Py_ssize_t flips, gained
    ptrdiff_t* flipped_bits
    ptrdiff_t* flipped_rows
    double* flipped_signs

cdef int make_boundary(Arena* arena, Boundary* boundary, const Problem* problem,
                       bint constant) except -1 nogil
cdef int make_scanner(Arena* arena, Scanner* scanner, const Boundary* boundary) except -1 nogil
cdef void scan(Scanner* scanner, const double* point, double* statistic) noexcept nogil
cdef void commit(Scanner* scanner, const double* point) noexcept nogil
