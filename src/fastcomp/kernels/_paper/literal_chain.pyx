"""The paper's Algorithm 2, along steps that the caller gives."""

from cython.parallel cimport prange
from libc.math cimport log

from fastcomp.kernels._core.machine cimport Arena, copy, release, take
from fastcomp.kernels._threshold.agreement cimport Boundary, make_boundary
from fastcomp.kernels._threshold.chain cimport Chain, advance, make_chain
from fastcomp.kernels._threshold.problem cimport BoundProblem
from fastcomp.kernels._threshold.profile cimport LogisticFit, maximise


cdef int walk(const Boundary* boundary, const double* start, const double* steps,
              const double* uniforms, Py_ssize_t length, unsigned char* accepted, double* theta,
              double* beta, LogisticFit* fit) except -1 nogil:
    """One chain along given steps and uniforms, then the fit at its best state."""
    cdef Arena arena
    cdef Chain chain
    cdef Py_ssize_t t, j
    arena.last = NULL
    try:
        make_chain(&arena, &chain, boundary, start, True)
        for t in range(length):
            for j in range(chain.size):
                chain.proposal.theta[j] = chain.current.theta[j] + steps[t * chain.size + j]
            accepted[t] = advance(&chain, log(uniforms[t]))
        copy(theta, chain.best.theta, chain.size)
        maximise(&chain.solver, chain.best.statistic, False, beta, fit)
        fit.converged &= chain.solver.unconverged == 0
    finally:
        release(&arena)
    return 0


def metropolis_each(BoundProblem bound, const double[::1] start, const double[:, :, ::1] steps,
                    const double[:, ::1] uniforms, unsigned char[:, ::1] accepted,
                    double[:, ::1] theta, double[:, ::1] beta, double[::1] loglik,
                    unsigned char[::1] converged, int n_threads):
    """One chain for each row of `uniforms`."""
    cdef Arena arena
    cdef Boundary boundary
    cdef LogisticFit* fits
    cdef Py_ssize_t c
    arena.last = NULL
    try:
        with nogil:
            make_boundary(&arena, &boundary, &bound.problem, False)
            fits = <LogisticFit*>take(&arena, steps.shape[0] * sizeof(LogisticFit))
            for c in prange(steps.shape[0], num_threads=n_threads, schedule="dynamic"):
                walk(&boundary, &start[0], &steps[c, 0, 0], &uniforms[c, 0], steps.shape[1],
                     &accepted[c, 0], &theta[c, 0], &beta[c, 0], &fits[c])
                loglik[c], converged[c] = fits[c].loglik, fits[c].converged
    finally:
        release(&arena)
