/* The table of vector primitives, and what else differs between compilers.
 *
 * A tile is 64 rows of a matrix, stored column by column. Row counts are multiples of FC_RUN.
 */
#ifndef FASTCOMP_SIMD_H
#define FASTCOMP_SIMD_H
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#define FC_TILE 64
#define FC_RUN 32
#define FC_SPARE_CELLS 3 /* after each row and column of running sums, for ragged blocks */

/* The rows that split_off reads and writes. */
enum { FC_RUNNING, FC_TAKEN, FC_MASS, FC_GAP, FC_SHARE, FC_SURPRISE, FC_SPREAD, FC_SPLIT_ROWS };

typedef struct {
    const char *name;
    void (*dot)(const double *, ptrdiff_t, ptrdiff_t, const double *, double *);
    void (*dot_rows)(const double *, ptrdiff_t, ptrdiff_t, const double *, double *);
    void (*exp)(double *, ptrdiff_t);
    void (*odds)(const double *, ptrdiff_t, double *, double *, double *);
    void (*split_off)(const double *, const double *, const double *, const double *, double,
                      double *);
    double (*squares)(const double *, ptrdiff_t);
    void (*log)(double *, ptrdiff_t);
    void (*recentre)(double *, double *, const double *, const double *, ptrdiff_t);
    double (*expit)(const double *, ptrdiff_t, double *, double *, double *, double *);
    void (*gram)(const double *, ptrdiff_t, ptrdiff_t, const double *, const double *, double *,
                 double *, double *);
    double (*longest)(const double *, ptrdiff_t, ptrdiff_t, const double *);
    void (*moments)(const float *, ptrdiff_t, ptrdiff_t, const float *, const float *,
                    const float *, double *);
    void (*add_rows)(const double *, ptrdiff_t, const ptrdiff_t *, const double *, ptrdiff_t,
                     double *);
    void (*scatter_rows)(const double *, ptrdiff_t, const ptrdiff_t *, const ptrdiff_t *, ptrdiff_t,
                         const double *, ptrdiff_t, double *);
    void (*signs)(const float *, ptrdiff_t, ptrdiff_t, const float *, float, uint64_t *, int *);
    uint64_t (*softmax_signs)(const float *, ptrdiff_t, ptrdiff_t, const float *, float, int *,
                              float *);
    uint64_t (*overshoots)(const double *, const double *, const double *, double, ptrdiff_t);
    void (*add_multiple)(double *, const double *, double, ptrdiff_t);
    void (*eliminate)(double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, double);
} fc_ops;

#ifdef _OPENMP
#define FC_OPENMP 1
#else
#define FC_OPENMP 0
#endif

#ifdef _MSC_VER
#include <intrin.h>
static inline int fc_lowest_bit(uint64_t x) { unsigned long i; _BitScanForward64(&i, x); return i; }
#define fc_prefetch(address) ((void)(address))
#else
#define fc_lowest_bit __builtin_ctzll
#define fc_prefetch(address) __builtin_prefetch(address, 0, 2)
#endif

#ifdef _WIN32
#include <malloc.h>
#define fc_allocate(bytes) _aligned_malloc(bytes, 64)
#define fc_free _aligned_free
#else
#include <sys/mman.h>
static inline void *fc_allocate(size_t bytes) {
    void *block;
#ifdef MADV_HUGEPAGE
    /* As NumPy does: faulting a large block in small pages takes longer than filling it. */
    if (bytes >= (1 << 22)) {
        if (posix_memalign(&block, 1 << 21, bytes)) return NULL;
        madvise(block, bytes, MADV_HUGEPAGE);
        return block;
    }
#endif
    return posix_memalign(&block, 64, bytes) ? NULL : block;
}
#define fc_free free
#endif

#define fc_is_set(flag) (*(volatile const int *)(flag))
#endif
