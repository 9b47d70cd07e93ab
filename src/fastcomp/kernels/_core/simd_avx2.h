/* The macros and functions that simd_ops.h needs, for x86-64 processors with AVX2 and FMA. */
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
#define FLANES 8
#define FVEC __m256
#define FLOAD _mm256_loadu_ps
#define FSTORE _mm256_storeu_ps
#define FALL _mm256_set1_ps
#define FADD _mm256_add_ps
#define FMUL _mm256_mul_ps
#define FDIV _mm256_div_ps
#define FFMA _mm256_fmadd_ps
#define FMAX _mm256_max_ps
#define FMIN _mm256_min_ps
#define FABS(a) _mm256_andnot_ps(FALL(-0.f), a)
#define FPOWER_OF_TWO(x) _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_castps_si256(x), 23))
#define FNEGATIVE_BITS _mm256_movemask_ps
#define POWER_OF_TWO(x) _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(x), 52))

#include "simd_exp.h"

INLINE VEC avx2_split(VEC x, VEC *power) {
    const VEC integers = ALL(4503599627370496.0); /* 2^52, whose low bits count in ones */
    __m256i bits = _mm256_add_epi64(_mm256_castpd_si256(x), _mm256_set1_epi64x(ROOT_HALF_GAP));
    VEC biased = _mm256_or_pd(_mm256_castsi256_pd(_mm256_srli_epi64(bits, 52)), integers);
    *power = SUB(biased, ADD(integers, ALL(1023.0)));
    bits = _mm256_and_si256(bits, _mm256_set1_epi64x(FRACTION_BITS));
    return _mm256_castsi256_pd(_mm256_add_epi64(bits, _mm256_set1_epi64x(ROOT_HALF_BITS)));
}
