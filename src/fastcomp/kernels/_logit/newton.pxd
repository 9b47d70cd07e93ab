from fastcomp.kernels._core.machine cimport Arena
from fastcomp.kernels._logit.choices cimport Choices, Totals, Workspace

# Newton-Raphson's state. Matrices are (size, size).
cdef struct Ascent:
    const Choices* choices
    Workspace* workspaces  # one for each chunk of patients
    Py_ssize_t chunks, stride  # a pass reads every `stride`-th tile
    int n_threads
    double* prior  # its precision
    const double* centre
    Totals totals  # at beta
    double* beta
    double* origin
    double* gap  # from the centre
    double* step
    double* gradient  # penalised
    double* gram  # four times the information where all arms are equally likely
    double* floor
    double* hessian  # penalised
    double* root
    unsigned char* usable
    unsigned char* free
    bint separated, converged

cdef int make_ascent(Arena* arena, Ascent* ascent, const Choices* choices, const double* ridge,
                     const double* centre, int n_threads) except -1 nogil
cdef int climb_from(Ascent* ascent, const double* start) except -1 nogil
