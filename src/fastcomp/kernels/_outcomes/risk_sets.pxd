from fastcomp.kernels._outcomes.patients cimport Patients

cdef int update_exposures(Patients* patients, const double* coefficients,
                          double* loglik) except -1 nogil
