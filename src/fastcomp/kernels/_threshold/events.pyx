"""A stable sort of the thresholds at which patients change arm."""

from libc.math cimport fabs
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy

from fastcomp.kernels._core.machine cimport indices, take

cdef enum:
    FEW = 24  # up to this many are sorted by insertion


cdef Event* merge_sort(Event* events, Event* spare, Py_ssize_t size) noexcept nogil:
    """Stable and free of erratic branches. Returns whichever buffer holds the result."""
    cdef Py_ssize_t run = 1, first, left, right, left_end, right_end, target
    cdef bint from_right
    while run < size:
        first = 0
        while first < size:
            left = target = first
            right = left_end = min(first + run, size)
            first = right_end = min(first + 2 * run, size)
            while left < left_end and right < right_end:
                from_right = events[right].threshold < events[left].threshold
                spare[target] = events[left + from_right * (right - left)]
                target += 1
                right += from_right
                left += 1 - from_right
            if left == left_end:
                left = right
            for target in range(target, right_end):
                spare[target] = events[left]
                left += 1
        events, spare = spare, events
        run *= 2
    return events


cdef inline void insertion_sort(Event* events, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, place
    cdef Event event
    for i in range(1, size):
        event, place = events[i], i
        while place > 0 and event.threshold < events[place - 1].threshold:
            events[place] = events[place - 1]
            place -= 1
        events[place] = event


cdef inline Py_ssize_t bucket_of(double threshold, double centre, double spread,
                                 Py_ssize_t buckets) noexcept nogil:
    """It never falls as the threshold rises, for each operation rounds monotonically."""
    cdef double share = 1 - 1 / (1 + fabs(threshold - centre) / spread)
    return <Py_ssize_t>(0.5 * (buckets - 1) * (1 + (share if threshold > centre else -share)))


cdef Event* sort_events(Arena* arena, Event* events, Py_ssize_t size) except NULL nogil:
    """Deal the events into buckets in order, and sort each. `events` is overwritten."""
    cdef Event* dealt = <Event*>take(arena, size * sizeof(Event))
    cdef Py_ssize_t i, count, bucket, first = 0, buckets = size + 1
    cdef ptrdiff_t* ends = indices(arena, buckets)
    cdef ptrdiff_t* own = indices(arena, size)
    cdef double centre = 0, spread = 1e-100
    for i in range(size):
        centre += max(-50.0, min(50.0, events[i].threshold))
    centre /= max(size, 1)
    for i in range(size):
        spread += min(50.0, fabs(events[i].threshold - centre))
    spread *= 2.0 / max(size, 1)
    for i in range(size):
        own[i] = bucket_of(events[i].threshold, centre, spread, buckets)
        ends[own[i]] += 1
    for bucket in range(buckets):
        ends[bucket], first = first, first + ends[bucket]
    for i in range(size):
        dealt[ends[own[i]]] = events[i]
        ends[own[i]] += 1
    first = 0
    for bucket in range(buckets):
        count = ends[bucket] - first
        if count > FEW and merge_sort(dealt + first, events, count) == events:
            memcpy(dealt + first, events, count * sizeof(Event))
        first = ends[bucket]
    insertion_sort(dealt, size)  # which moves nothing beyond its bucket
    return dealt
