/* The macros and functions that simd_ops.h needs, for x86-64 processors with AVX-512. */
#include <immintrin.h>

#define SET "avx512"
#define OP(name) avx512_##name
#if defined(__GNUC__) || defined(__clang__)
#define TARGET static __attribute__((target("avx512f,avx512dq,avx2,fma")))
#define INLINE TARGET inline __attribute__((always_inline))
#else
#define TARGET static
#define INLINE static __forceinline
#endif
#define LANES 8
#define VEC __m512d
#define LOAD _mm512_loadu_pd
#define LOAD_FIRST(p, count) \
    _mm512_maskz_loadu_pd((count) >= 8 ? 255 : (count) > 0 ? (1 << (count)) - 1 : 0, p)
#define STORE _mm512_storeu_pd
#define ALL _mm512_set1_pd
#define ADD _mm512_add_pd
#define SUB _mm512_sub_pd
#define MUL _mm512_mul_pd
#define DIV _mm512_div_pd
#define FMA _mm512_fmadd_pd
#define MAX _mm512_max_pd
#define ABS _mm512_abs_pd
#define BY_SIGN(x, plus, minus) \
    _mm512_mask_blend_pd(_mm512_movepi64_mask(_mm512_castpd_si512(x)), plus, minus)
#define NEGATIVE_BITS(x) (unsigned)_mm512_cmp_pd_mask(x, ALL(0.0), _CMP_LT_OQ)
#define FLANES 16
#define FVEC __m512
#define FLOAD _mm512_loadu_ps
#define FSTORE _mm512_storeu_ps
#define FALL _mm512_set1_ps
#define FADD _mm512_add_ps
#define FMUL _mm512_mul_ps
#define FDIV _mm512_div_ps
#define FFMA _mm512_fmadd_ps
#define FMAX _mm512_max_ps
#define FMIN _mm512_min_ps
#define FABS _mm512_abs_ps
#define FPOWER_OF_TWO(x) _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_castps_si512(x), 23))
#define FNEGATIVE_BITS(x) _mm512_movepi32_mask(_mm512_castps_si512(x))
#define POWER_OF_TWO(x) _mm512_castsi512_pd(_mm512_slli_epi64(_mm512_castpd_si512(x), 52))
#define TOTAL _mm512_reduce_add_pd

/* Twice the registers allow a larger block. A cell keeps its four lanes, to stay in the cache. */
#define BLOCK 4
#define OPEN_CELL(cell) ALL(0.0)
#define CLOSE_CELL avx512_add_halves

INLINE void avx512_add_halves(double *cell, VEC v) {
    __m256d halves = _mm256_add_pd(_mm512_castpd512_pd256(v), _mm512_extractf64x4_pd(v, 1));
    _mm256_storeu_pd(cell, _mm256_add_pd(_mm256_loadu_pd(cell), halves));
}

#include "simd_exp.h"

INLINE VEC avx512_split(VEC x, VEC *power) {
    __m512i bits = _mm512_add_epi64(_mm512_castpd_si512(x), _mm512_set1_epi64(ROOT_HALF_GAP));
    *power = SUB(_mm512_cvtepi64_pd(_mm512_srli_epi64(bits, 52)), ALL(1023.0));
    bits = _mm512_and_si512(bits, _mm512_set1_epi64(FRACTION_BITS));
    return _mm512_castsi512_pd(_mm512_add_epi64(bits, _mm512_set1_epi64(ROOT_HALF_BITS)));
}
