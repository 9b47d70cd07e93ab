"""Who received the arm that a rule recommends, and how that changes as the rule moves.

Only patients whose contrasts conflict can change. They are scanned in single precision, and a
word with a patient too close to call is decided again in double, so the answer is double's.
"""

from libc.math cimport INFINITY, M_LOG2E, fabs, sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memcpy, memset

from fastcomp.kernels._core.machine cimport (
    TILE, copy, count_tiles, current_ops, doubles, floats, indices, inner, lowest_bit, take,
)
from fastcomp.kernels._threshold.recommend cimport (
    fixed_decision, past_threshold, softmax_treats, threshold,
)
from fastcomp.kernels._threshold.twins cimport merge_twins

cdef enum:
    RINGS = 1024  # a float's exponent and two bits more: quarter octaves of distance
    NEARBY_WORDS = 24  # below this a full scan is as quick as keeping a nearby set
    REBUILD_SCANS = 16  # rebuilding the nearby set costs about this many full scans
cdef double FAR = 1e30


cdef void write_plane(Boundary* boundary, Py_ssize_t place) noexcept nogil:
    """Store a patient's flipping surface with a unit normal, so that a margin is a distance."""
    cdef const Problem* problem = boundary.problem
    cdef Py_ssize_t j, i = boundary.patients[place], width = boundary.width
    cdef const double* contrasts = problem.contrasts + i * problem.outcomes
    cdef const double* normal = contrasts
    cdef float* plane = boundary.planes + (place - place % TILE) * (width + 1) + place % TILE
    cdef double scale = 1 if problem.treated[i] else -1, offset = 0, length
    if boundary.geometry == THRESHOLD:
        normal = problem.utility + i * width
        offset = -threshold(contrasts)
        scale *= 1 if contrasts[0] > 0 else -1
    length = sqrt(inner(normal, normal, width))
    scale /= max(length, 1e-150)
    for j in range(width):
        plane[j * TILE] = <float>(normal[j] * scale)
    plane[width * TILE] = <float>max(-FAR, min(FAR, offset * scale))


cdef void write_softmax_row(Boundary* boundary, Py_ssize_t place) noexcept nogil:
    """Store a patient's design, and their contrasts scaled to a largest of one."""
    cdef const Problem* problem = boundary.problem
    cdef Py_ssize_t j, i = boundary.patients[place], d = problem.d, outcomes = problem.outcomes
    cdef const double* design = problem.utility + i * d
    cdef const double* contrasts = problem.contrasts + i * outcomes
    cdef float* row = boundary.planes + (place - place % TILE) * boundary.depth + place % TILE
    cdef double largest = 0, length = sqrt(inner(design, design, d))
    for j in range(d):
        row[j * TILE] = <float>max(-1e15, min(1e15, design[j]))
    for j in range(outcomes):
        largest = max(largest, fabs(contrasts[j]))
    for j in range(outcomes):
        row[(d + j) * TILE] = <float>(contrasts[j] / (largest if problem.treated[i] else -largest))
    row[(d + outcomes) * TILE] = <float>(1 / max(length, 1e-15))
    boundary.longest = max(boundary.longest, length)


cdef int make_boundary(Arena* arena, Boundary* boundary, const Problem* problem,
                       bint constant) except -1 nogil:
    """Find the patients whose recommendation can change, and lay them out for scanning. The others
    are added to the sufficient statistic once, here."""
    cdef Py_ssize_t i, j, place, outcomes = problem.outcomes, p = problem.accuracy.p
    cdef int decision
    boundary.problem, boundary.ops = problem, current_ops()
    boundary.geometry = CONSTANT if constant else THRESHOLD if outcomes == 2 else SOFTMAX
    boundary.width = outcomes if constant else (outcomes - 1) * problem.d
    boundary.patients = indices(arena, problem.n)
    boundary.statistic = doubles(arena, p)
    boundary.size = boundary.agreeing = 0
    for i in range(problem.n):
        decision = fixed_decision(problem.contrasts + i * outcomes, outcomes, constant)
        boundary.patients[boundary.size] = i
        boundary.size += decision < 0
        if decision < 0 or decision == problem.treated[i]:
            boundary.agreeing += 1
            for j in range(p):
                boundary.statistic[j] += problem.accuracy.design[i * p + j]
    merge_twins(arena, boundary)
    boundary.words = count_tiles(boundary.size)
    boundary.depth = 1 + (problem.d + outcomes if boundary.geometry == SOFTMAX else boundary.width)
    boundary.planes, boundary.longest = floats(arena, boundary.words * TILE * boundary.depth), 0
    for place in range(boundary.size):
        if boundary.geometry == SOFTMAX:
            write_softmax_row(boundary, place)
        else:
            write_plane(boundary, place)
    pad_planes(boundary, boundary.planes, boundary.size)
    return 0


cdef void pad_planes(const Boundary* boundary, float* planes, Py_ssize_t size) noexcept nogil:
    """Make the unused end of the last word agree everywhere."""
    cdef Py_ssize_t bit, j, last = boundary.depth - 1 - (boundary.geometry == SOFTMAX)
    planes += (size - size % TILE) * boundary.depth
    for bit in range(size % TILE, TILE if size % TILE else 0):
        for j in range(boundary.depth):
            planes[j * TILE + bit] = <float>FAR if j == last else 0


cdef int make_scanner(Arena* arena, Scanner* scanner, const Boundary* boundary) except -1 nogil:
    """It starts as if every conflicted patient agreed."""
    cdef Nearby* nearby = &scanner.nearby
    cdef Py_ssize_t words = boundary.words // 3
    memset(scanner, 0, sizeof(Scanner))
    scanner.boundary = boundary
    scanner.disagree = <uint64_t*>take(arena, boundary.words * sizeof(uint64_t))
    scanner.point = doubles(arena, boundary.width)
    scanner.rounded = floats(arena, boundary.width)
    scanner.scores = doubles(arena, boundary.problem.outcomes)
    scanner.flipped_bits = indices(arena, boundary.size)
    scanner.after = <uint64_t*>take(arena, boundary.words * sizeof(uint64_t))
    scanner.doubts = <int*>take(arena, boundary.words * sizeof(int))
    scanner.flipped_rows = indices(arena, boundary.size)
    scanner.flipped_signs = doubles(arena, boundary.size)
    if boundary.words >= NEARBY_WORDS:
        nearby.capacity = words * TILE
        nearby.centre = doubles(arena, boundary.width)
        nearby.within = indices(arena, RINGS)
        nearby.places = indices(arena, nearby.capacity)
        nearby.rings = <unsigned short*>take(arena, boundary.words * TILE * sizeof(short))
        nearby.planes = floats(arena, nearby.capacity * boundary.depth)
        nearby.disagree = <uint64_t*>take(arena, words * sizeof(uint64_t))
    return 0


cdef inline unsigned short ring_of(float distance) noexcept nogil:
    """The ring of a distance, read from the leading bits of the float."""
    cdef uint32_t bits
    memcpy(&bits, &distance, 4)
    return (bits >> 21) & (RINGS - 1)


cdef inline double separation(const double* a, const double* b, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(width):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return total


cdef inline double distance(const Boundary* boundary, const double* a,
                            const double* b) noexcept nogil:
    """A bound on how far any patient's scaled margin differs between two points.

    With three or more outcomes the margin is the log of the positive terms' sum over the negative
    terms'. It moves no more than the log-odds between some two outcomes do.
    """
    cdef Py_ssize_t j, k, other, d = boundary.problem.d
    cdef double gap, total, largest = 0
    if boundary.geometry != SOFTMAX:
        return sqrt(separation(a, b, boundary.width))
    for k in range(boundary.problem.outcomes - 1):
        largest = max(largest, separation(a + k * d, b + k * d, d))
        for other in range(k):
            total = 0
            for j in range(d):
                gap = a[k * d + j] - b[k * d + j] - a[other * d + j] + b[other * d + j]
                total += gap * gap
            largest = max(largest, total)
    return sqrt(largest)


cdef inline double rounding_error(const Boundary* boundary, const double* point) noexcept nogil:
    """A bound on the single-precision error of a margin, or of a ratio, that is near zero."""
    cdef double length = sqrt(inner(point, point, boundary.width))
    if not (length < 1e20 and boundary.longest < 1e15):
        return INFINITY
    if boundary.geometry == SOFTMAX:
        return (1.2e-7 * (boundary.problem.d + 4) * length * boundary.longest
                + 1e-5 + 1.2e-7 * boundary.problem.outcomes)
    return 1.2e-7 * (boundary.width + 4) * length + 1e-30


cdef inline void round_point(Scanner* scanner, const double* point) noexcept nogil:
    cdef Py_ssize_t j
    cdef double unit = M_LOG2E if scanner.boundary.geometry == SOFTMAX else 1
    for j in range(scanner.boundary.width):
        scanner.rounded[j] = <float>max(-1e20, min(1e20, unit * point[j]))


cdef void word_margins(const Scanner* scanner, Py_ssize_t word, float error,
                       float* margins) noexcept nogil:
    """For 64 patients, at the rounded point: how far it is from flipping each, or less."""
    cdef const Boundary* boundary = scanner.boundary
    cdef const float* source = boundary.planes + word * TILE * boundary.depth
    cdef const float* last = source + (boundary.depth - 1) * TILE
    cdef Py_ssize_t bit, j
    cdef float factor
    cdef int doubt
    if boundary.geometry == SOFTMAX:
        boundary.ops.softmax_signs(source, boundary.problem.d, boundary.problem.outcomes,
                                   scanner.rounded, error, &doubt, margins)
        for bit in range(TILE):  # the ratio is tanh(margin / 2)
            margins[bit] = 2 * max(<float>0, margins[bit] - error) * last[bit]
        return
    memcpy(margins, last, TILE * sizeof(float))
    for j in range(boundary.width):
        factor = scanner.rounded[j]
        for bit in range(TILE):
            margins[bit] += source[j * TILE + bit] * factor


cdef void rebuild_nearby(Scanner* scanner) noexcept nogil:
    """A counting sort of the patients by their distance from flipping at the current point."""
    cdef const Boundary* boundary = scanner.boundary
    cdef Nearby* nearby = &scanner.nearby
    cdef Py_ssize_t word, bit, j, ring, place, position, size = 0, depth = boundary.depth
    cdef Py_ssize_t last_ring = -1, total = 0, count
    cdef ptrdiff_t next_position[RINGS]
    cdef float margins[TILE]
    cdef float error = <float>min(1.0, rounding_error(boundary, scanner.point))
    cdef const float* source
    cdef float* target
    memset(nearby.within, 0, RINGS * sizeof(ptrdiff_t))
    memset(nearby.disagree, 0, nearby.capacity // 8)
    round_point(scanner, scanner.point)
    for word in range(boundary.words):
        word_margins(scanner, word, error, margins)
        for bit in range(TILE):
            nearby.rings[word * TILE + bit] = ring_of(margins[bit])
    for place in range(boundary.size):
        nearby.within[nearby.rings[place]] += 1
    for ring in range(RINGS):
        count = nearby.within[ring]
        next_position[ring] = total
        total += count
        nearby.within[ring] = total
        if total <= nearby.capacity:
            last_ring, size = ring, total
    count = 0
    for place in range(boundary.size):  # a list first, to keep an erratic branch out of the loop
        scanner.flipped_bits[count] = place
        count += nearby.rings[place] <= last_ring
    for count in range(size):
        place = scanner.flipped_bits[count]
        position = next_position[nearby.rings[place]]
        next_position[nearby.rings[place]] += 1
        nearby.places[position] = place
        nearby.disagree[position >> 6] |= (
            (scanner.disagree[place >> 6] >> (place & 63) & 1) << (position & 63))
        source = boundary.planes + (place & ~63) * depth + (place & 63)
        target = nearby.planes + (position & ~63) * depth + (position & 63)
        for j in range(depth):
            target[j * TILE] = source[j * TILE]
    pad_planes(boundary, nearby.planes, size)
    for position in range(size, count_tiles(size) * TILE):
        nearby.places[position] = -1
    copy(nearby.centre, scanner.point, boundary.width)
    nearby.valid, nearby.debt = True, 0


cdef inline Py_ssize_t words_within(const Scanner* scanner, double radius) noexcept nogil:
    """Words of the nearby set that hold everyone this close; all words if it is too small."""
    cdef Py_ssize_t count = scanner.nearby.within[ring_of(<float>min(radius, FAR))]
    return count_tiles(count) if count <= scanner.nearby.capacity else (
        scanner.boundary.words)


cdef Py_ssize_t words_to_scan(Scanner* scanner, const double* point) noexcept nogil:
    """How much of the nearby set holds everyone who could flip; all words if it cannot."""
    cdef Nearby* nearby = &scanner.nearby
    cdef const Boundary* boundary = scanner.boundary
    cdef Py_ssize_t words = boundary.words
    cdef double radius
    if nearby.capacity == 0:
        return words
    # Rebuild once the work wasted on a stale centre would have paid for it.
    if nearby.debt > REBUILD_SCANS * words:
        rebuild_nearby(scanner)
    if nearby.valid:
        radius = max(distance(boundary, point, nearby.centre),
                     distance(boundary, scanner.point, nearby.centre))
        words = words_within(scanner, radius * 1.001 + rounding_error(boundary, nearby.centre))
    nearby.debt += max(0, words - words_within(scanner, distance(boundary, point, scanner.point)))
    return words


cdef uint64_t exact_word(const Scanner* scanner, const double* point,
                         Py_ssize_t word) noexcept nogil:
    """Who disagrees among 64 patients, in double precision."""
    cdef const Boundary* boundary = scanner.boundary
    cdef const Problem* problem = boundary.problem
    cdef Py_ssize_t bit, place, i, width = boundary.width
    cdef const double* contrasts
    cdef uint64_t disagree = 0
    cdef bint treat
    for bit in range(TILE):
        place = word * TILE + bit
        if scanner.scanned_nearby:
            place = scanner.nearby.places[place]
        if not 0 <= place < boundary.size:
            break
        i = boundary.patients[place]
        contrasts = problem.contrasts + i * problem.outcomes
        if boundary.geometry == CONSTANT:
            treat = inner(contrasts, point, width) >= 0
        elif boundary.geometry == SOFTMAX:
            treat = softmax_treats(problem.utility + i * problem.d, problem.d, contrasts,
                                   problem.outcomes, point, scanner.scores)
        else:
            treat = past_threshold(contrasts, inner(problem.utility + i * width, point, width))
        disagree |= <uint64_t>(treat != problem.treated[i]) << bit
    return disagree


cdef void find_disagreement(Scanner* scanner, const double* point, Py_ssize_t words) noexcept nogil:
    """Fill in scanner.after, for the first words of the nearby set or of the whole boundary."""
    cdef const Boundary* boundary = scanner.boundary
    cdef const Problem* problem = boundary.problem
    cdef const float* planes = scanner.nearby.planes if scanner.scanned_nearby else boundary.planes
    cdef float tolerance = <float>rounding_error(boundary, point)
    cdef float ratios[TILE]
    cdef Py_ssize_t word
    round_point(scanner, point)
    if boundary.geometry == SOFTMAX:
        for word in range(words):
            scanner.after[word] = boundary.ops.softmax_signs(
                planes + word * TILE * boundary.depth, problem.d, problem.outcomes, scanner.rounded,
                tolerance, &scanner.doubts[word], ratios)
    else:
        boundary.ops.signs(planes, words, boundary.width, scanner.rounded, tolerance, scanner.after,
                           scanner.doubts)
    for word in range(words):
        if scanner.doubts[word]:
            scanner.after[word] = exact_word(scanner, point, word)


cdef void scan(Scanner* scanner, const double* point, double* statistic) noexcept nogil:
    """List who would flip at `point`, and apply their flips to `statistic`."""
    cdef const Boundary* boundary = scanner.boundary
    cdef Py_ssize_t j, word, bit, place, sign, flips = 0, gained = 0
    cdef Py_ssize_t words = words_to_scan(scanner, point)
    cdef bint near = words < boundary.words
    cdef const uint64_t* before = scanner.nearby.disagree if near else scanner.disagree
    cdef uint64_t changed
    scanner.scanned_nearby = near
    find_disagreement(scanner, point, words)
    for word in range(words):
        changed = scanner.after[word] ^ before[word]
        while changed:
            scanner.flipped_bits[flips] = word * TILE + lowest_bit(changed)
            flips += 1
            changed &= changed - 1
    for j in range(flips):
        bit = scanner.flipped_bits[j]
        place = scanner.nearby.places[bit] if near else bit
        sign = 2 * <Py_ssize_t>(before[bit >> 6] >> (bit & 63) & 1) - 1
        scanner.flipped_signs[j] = sign
        if boundary.twins == NULL:
            scanner.flipped_rows[j] = boundary.patients[place]
            gained += sign
        else:
            scanner.flipped_rows[j] = place
            gained += sign * boundary.twins[place]
    scanner.flips, scanner.gained = flips, gained
    boundary.ops.add_rows(boundary.rows, boundary.problem.accuracy.p, scanner.flipped_rows,
                          scanner.flipped_signs, flips, statistic)


cdef void commit(Scanner* scanner, const double* point) noexcept nogil:
    """Move to the point last scanned."""
    cdef Py_ssize_t j, bit
    for j in range(scanner.flips):
        bit = scanner.flipped_bits[j]
        if scanner.scanned_nearby:
            scanner.nearby.disagree[bit >> 6] ^= <uint64_t>1 << (bit & 63)
            bit = scanner.nearby.places[bit]
        scanner.disagree[bit >> 6] ^= <uint64_t>1 << (bit & 63)
    scanner.nearby.valid = scanner.scanned_nearby
    copy(scanner.point, point, scanner.boundary.width)
