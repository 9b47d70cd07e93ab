/* Compile _simd_ops.h once for each instruction set, and ask the processor which it runs. */
#include <math.h>
#include <string.h>

#include "_simd.h"

#define EACH(count) for (int k = 0; k < (count); k++)
#define ROW(tiles, i, columns) ((tiles) + ((i) & -FC_TILE) * (columns) + ((i) & (FC_TILE - 1)))

/* Run `call` with the width as the constant `known`, so that loops over few columns unroll. */
#define WIDTH(width, call) { const ptrdiff_t known = width; call; break; }
#define UNROLLED(width, call) \
    switch (width) { \
    case 2: WIDTH(2, call) case 3: WIDTH(3, call) case 4: WIDTH(4, call) case 5: WIDTH(5, call) \
    case 6: WIDTH(6, call) case 7: WIDTH(7, call) case 8: WIDTH(8, call) default: WIDTH(width, call) }

/* Adding the first to a double's bits carries into its exponent at sqrt(2) rather than at 2. */
#define ROOT_HALF_GAP 0x00095f619980c433LL
#define ROOT_HALF_BITS 0x3fe6a09e667f3bcdLL
#define FRACTION_BITS 0x000fffffffffffffLL

#define SET "portable"
#define OP(name) portable_##name
#define TARGET static
#define INLINE static inline
#define LANES 1
#define VEC double
#define LOAD(p) (*(p))
#define LOAD_FIRST(p, count) ((count) > 0 ? *(p) : 0.0)
#define STORE(p, v) (*(p) = (v))
#define ALL(x) (x)
#define ADD(a, b) ((a) + (b))
#define SUB(a, b) ((a) - (b))
#define MUL(a, b) ((a) * (b))
#define DIV(a, b) ((a) / (b))
#define FMA(a, b, c) ((a) * (b) + (c))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ABS(a) fabs(a)
#define BY_SIGN(x, plus, minus) ((x) < 0 ? (minus) : (plus))
#define NEGATIVE_BITS(x) ((x) < 0)

static inline void portable_exp4(double *x) { EACH(4) x[k] = exp(MAX(x[k], -700.0)); }

/* x as 2^power times a fraction between sqrt(1/2) and sqrt(2), which is returned. */
static inline double portable_split(double x, double *power) {
    int64_t bits;
    memcpy(&bits, &x, 8);
    bits += ROOT_HALF_GAP;
    *power = (double)((bits >> 52) - 1023);
    bits = (bits & FRACTION_BITS) + ROOT_HALF_BITS;
    memcpy(&x, &bits, 8);
    return x;
}

static uint64_t portable_signs(const float *tile, ptrdiff_t width, const float *point,
                               float tolerance, int *doubt) {
    float sum[FC_TILE];
    uint64_t negative = 0;
    int close = 0;
    memcpy(sum, tile + width * FC_TILE, sizeof sum);
    for (ptrdiff_t j = 0; j < width; j++) EACH(FC_TILE) sum[k] += tile[j * FC_TILE + k] * point[j];
    EACH(FC_TILE) close |= fabsf(sum[k]) <= tolerance;
    EACH(FC_TILE) negative |= (uint64_t)(sum[k] < 0) << k;
    *doubt = close;
    return negative;
}

#include "_simd_ops.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <immintrin.h>

#define SET "avx2"
#define OP(name) avx2_##name
#if defined(__GNUC__) || defined(__clang__)
#define TARGET static __attribute__((target("avx2,fma")))
#define INLINE TARGET inline __attribute__((always_inline))
#else
#define TARGET static
#define INLINE static __forceinline
#endif
#define LANES 4
#define VEC __m256d
#define LOAD _mm256_loadu_pd
#define LOAD_FIRST(p, count) \
    _mm256_maskload_pd( \
        p, _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3)))
#define STORE _mm256_storeu_pd
#define ALL _mm256_set1_pd
#define ADD _mm256_add_pd
#define SUB _mm256_sub_pd
#define MUL _mm256_mul_pd
#define DIV _mm256_div_pd
#define FMA _mm256_fmadd_pd
#define MAX _mm256_max_pd
#define ABS(a) _mm256_andnot_pd(ALL(-0.0), a)
#define BY_SIGN(x, plus, minus) _mm256_blendv_pd(plus, minus, x)
#define NEGATIVE_BITS(x) _mm256_movemask_pd(_mm256_cmp_pd(x, ALL(0.0), _CMP_LT_OQ))

/* exp(x) for x <= 0, as 2^m exp(r) with |r| <= log(2) / 2, where 13 Taylor terms reach one ulp. */
INLINE void avx2_exp4(VEC *x) {
    static const double taylor[] = {1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320,
                                    1. / 5040,     1. / 720,     1. / 120,    1. / 24,
                                    1. / 6,        1. / 2,       1.,          1.};
    const double rounder = 6755399441055744.0 + 1023; /* leaves m + 1023 in the low bits */
    VEC power[4], sum[4];
    EACH(4) {
        x[k] = MAX(x[k], ALL(-700.0));
        power[k] = FMA(x[k], ALL(1.4426950408889634), ALL(rounder));
        VEC m = SUB(power[k], ALL(rounder));
        x[k] = FMA(m, ALL(-2.3190468138462996e-17), FMA(m, ALL(-0.6931471805599453), x[k]));
        sum[k] = ALL(1. / 479001600);
    }
    for (int term = 0; term < 12; term++) EACH(4) sum[k] = FMA(sum[k], x[k], ALL(taylor[term]));
    EACH(4) x[k] = MUL(
        sum[k], _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(power[k]), 52)));
}

INLINE VEC avx2_split(VEC x, VEC *power) {
    const VEC integers = ALL(4503599627370496.0); /* 2^52, whose low bits count in ones */
    __m256i bits = _mm256_add_epi64(_mm256_castpd_si256(x), _mm256_set1_epi64x(ROOT_HALF_GAP));
    VEC biased = _mm256_or_pd(_mm256_castsi256_pd(_mm256_srli_epi64(bits, 52)), integers);
    *power = SUB(biased, ADD(integers, ALL(1023.0)));
    bits = _mm256_and_si256(bits, _mm256_set1_epi64x(FRACTION_BITS));
    return _mm256_castsi256_pd(_mm256_add_epi64(bits, _mm256_set1_epi64x(ROOT_HALF_BITS)));
}

INLINE uint64_t avx2_signs_any(const float *tile, ptrdiff_t width, const float *point,
                               float tolerance, int *doubt) {
    __m256 sum[8], nearest = _mm256_set1_ps(INFINITY);
    uint64_t negative = 0;
    EACH(8) sum[k] = _mm256_loadu_ps(tile + width * FC_TILE + 8 * k);
    for (ptrdiff_t j = 0; j < width; j++) {
        __m256 factor = _mm256_set1_ps(point[j]);
        EACH(8) sum[k] = _mm256_fmadd_ps(_mm256_loadu_ps(tile + j * FC_TILE + 8 * k), factor, sum[k]);
    }
    EACH(8) {
        nearest = _mm256_min_ps(nearest, _mm256_andnot_ps(_mm256_set1_ps(-0.f), sum[k]));
        negative |= (uint64_t)_mm256_movemask_ps(sum[k]) << (8 * k);
    }
    *doubt = _mm256_movemask_ps(_mm256_cmp_ps(nearest, _mm256_set1_ps(tolerance), _CMP_LE_OQ));
    return negative;
}

TARGET uint64_t avx2_signs(const float *tile, ptrdiff_t width, const float *point, float tolerance,
                           int *doubt) {
    UNROLLED(width, return avx2_signs_any(tile, known, point, tolerance, doubt));
}

#include "_simd_ops.h"

static const fc_ops *fc_fastest_ops(void) {
#ifdef _MSC_VER
    const int fma_osxsave_avx = (1 << 12) | (1 << 27) | (1 << 28);
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    int supported = (basic[2] & fma_osxsave_avx) == fma_osxsave_avx && (extended[1] & (1 << 5)) &&
                    (_xgetbv(0) & 6) == 6;
#else
    int supported = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
    return supported ? &avx2_ops : &portable_ops;
}
#else
static const fc_ops *fc_fastest_ops(void) { return &portable_ops; }
#endif
