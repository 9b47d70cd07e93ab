"""Hand a checked Python problem to code that runs without the GIL."""

from fastcomp.kernels._core.machine cimport release
from fastcomp.kernels._threshold.bounds cimport prepare_bounds
from fastcomp.kernels._threshold.profile cimport make_logistic


cdef class BoundProblem:
    """Pointers into a fastcomp._engine.threshold_records.Problem, valid while this object lives."""

    def __cinit__(self, source, const int[::1] stop):
        cdef const double[:, ::1] utility = source.utility_design
        cdef const double[:, ::1] accuracy = source.accuracy_design
        cdef const double[:, ::1] contrasts = source.contrasts
        cdef const unsigned char[::1] treated = source.treated.view("u1")
        cdef const double[::1] ridge = source.ridge
        cdef const double[::1] count_prior = source.count_prior
        self.arrays = source, stop
        self.problem = Problem(
            utility.shape[0], utility.shape[1], contrasts.shape[1], &utility[0, 0],
            &contrasts[0, 0], &treated[0], &self.accuracy, &count_prior[0], &stop[0],
        )
        with nogil:
            make_logistic(&self.arena, &self.accuracy, &accuracy[0, 0], accuracy.shape[0],
                          accuracy.shape[1], &ridge[0], &stop[0])
            prepare_bounds(&self.arena, &self.accuracy)

    def __dealloc__(self):
        release(&self.arena)
