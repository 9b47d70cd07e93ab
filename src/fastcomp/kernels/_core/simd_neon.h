/* The macros and functions that simd_ops.h needs, for 64-bit ARM. */
#include <arm_neon.h>

#define SET "neon"
#define OP(name) neon_##name
#define TARGET static
#ifdef _MSC_VER
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline))
#endif
#define LANES 2
#define VEC float64x2_t
#define LOAD vld1q_f64
#define LOAD_FIRST neon_load_first
#define STORE vst1q_f64
#define ALL vdupq_n_f64
#define ADD vaddq_f64
#define SUB vsubq_f64
#define MUL vmulq_f64
#define DIV vdivq_f64
#define FMA(a, b, c) vfmaq_f64(c, a, b)
#define MAX vmaxq_f64
#define ABS vabsq_f64
#define BY_SIGN(x, plus, minus) vbslq_f64(vcltzq_f64(x), minus, plus)
#define NEGATIVE_BITS neon_negative_bits
#define POWER_OF_TWO(x) vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(x), 52))
#define FLANES 4
#define FVEC float32x4_t
#define FLOAD vld1q_f32
#define FSTORE vst1q_f32
#define FALL vdupq_n_f32
#define FADD vaddq_f32
#define FMUL vmulq_f32
#define FDIV vdivq_f32
#define FFMA(a, b, c) vfmaq_f32(c, a, b)
#define FMAX vmaxq_f32
#define FMIN vminq_f32
#define FABS vabsq_f32
#define FPOWER_OF_TWO(x) vreinterpretq_f32_u32(vshlq_n_u32(vreinterpretq_u32_f32(x), 23))
#define FNEGATIVE_BITS neon_negative_floats

INLINE VEC neon_load_first(const double *p, ptrdiff_t count) {
    return count > 1 ? LOAD(p) : vsetq_lane_f64(count > 0 ? *p : 0.0, ALL(0.0), 0);
}

INLINE unsigned neon_negative_bits(VEC x) {
    static const uint64_t places[] = {1, 2};
    return (unsigned)vaddvq_u64(vandq_u64(vcltzq_f64(x), vld1q_u64(places)));
}

INLINE unsigned neon_negative_floats(FVEC x) {
    static const uint32_t places[] = {1, 2, 4, 8};
    return vaddvq_u32(vandq_u32(vcltzq_f32(x), vld1q_u32(places)));
}

#include "simd_exp.h"

INLINE VEC neon_split(VEC x, VEC *power) {
    int64x2_t bits = vaddq_s64(vreinterpretq_s64_f64(x), vdupq_n_s64(ROOT_HALF_GAP));
    *power = SUB(vcvtq_f64_s64(vshrq_n_s64(bits, 52)), ALL(1023.0));
    bits = vandq_s64(bits, vdupq_n_s64(FRACTION_BITS));
    return vreinterpretq_f64_s64(vaddq_s64(bits, vdupq_n_s64(ROOT_HALF_BITS)));
}
