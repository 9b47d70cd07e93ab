from fastcomp.kernels._core.machine cimport Arena

cdef struct Event:
    double threshold
    Py_ssize_t patient

cdef Event* sort_events(Arena* arena, Event* events, Py_ssize_t size) except NULL nogil
