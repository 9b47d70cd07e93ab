from fastcomp.kernels._core.machine cimport TILE, Ops, copy, fill

# The positions in fastcomp._engine.pooled_records.LINKS.
cdef enum:
    IDENTITY, LOGIT, LOG


cdef inline void inverse_link(const Ops* ops, int link, double largest, const double* eta,
                              double* means, double* slopes) noexcept nogil:
    """Write a tile's means and their slopes. The log link takes eta as at most `largest`."""
    cdef Py_ssize_t i
    cdef double skew[TILE]
    cdef double product = 1
    if link == LOGIT:
        ops.expit(eta, TILE, means, slopes, skew, &product)
    elif link == LOG:
        for i in range(TILE):
            means[i] = min(eta[i], largest)
        ops.exp(means, TILE)
        copy(slopes, means, TILE)
    else:
        copy(means, eta, TILE)
        fill(slopes, 1, TILE)
