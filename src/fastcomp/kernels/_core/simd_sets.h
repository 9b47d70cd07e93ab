/* Compile simd_ops.h once for each instruction set, and ask the processor which it runs. */
#include <math.h>
#include <string.h>

#include "simd.h"

/* Left to itself, GCC makes a short loop of loads a memcpy, and the vectors go through the stack. */
#if defined(__GNUC__) && !defined(__clang__)
#define EACH(count) _Pragma("GCC unroll 16") for (int k = 0; k < (count); k++)
#else
#define EACH(count) for (int k = 0; k < (count); k++)
#endif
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
#define FLANES 1
#define FVEC float
#define FLOAD LOAD
#define FSTORE STORE
#define FALL ALL
#define FADD ADD
#define FMUL MUL
#define FDIV DIV
#define FFMA FMA
#define FMAX MAX
#define FMIN(a, b) ((a) < (b) ? (a) : (b))
#define FABS fabsf
#define FPOWER_OF_TWO portable_power_of_two
#define FNEGATIVE_BITS NEGATIVE_BITS

/* Move a float's low bits into its exponent. */
static inline float portable_power_of_two(float x) {
    uint32_t bits;
    memcpy(&bits, &x, 4);
    bits <<= 23;
    memcpy(&x, &bits, 4);
    return x;
}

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

#include "simd_ops.h"

/* fc_supported_ops lists the sets that this processor runs, slowest first, and counts them. */
#if defined(__x86_64__) || defined(_M_X64)
#include "simd_avx2.h"
#include "simd_ops.h"

static int fc_supported_ops(const fc_ops **sets) {
#ifdef _MSC_VER
    const int fma_osxsave_avx = (1 << 12) | (1 << 27) | (1 << 28);
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    int avx2 = (basic[2] & fma_osxsave_avx) == fma_osxsave_avx && (extended[1] & (1 << 5)) &&
               (_xgetbv(0) & 6) == 6;
#else
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
    sets[0] = &portable_ops, sets[1] = &avx2_ops;
    return 1 + avx2;
}
#elif defined(__aarch64__) || defined(_M_ARM64)
#include "simd_neon.h"
#include "simd_ops.h"

static int fc_supported_ops(const fc_ops **sets) { /* every such processor has NEON */
    sets[0] = &portable_ops, sets[1] = &neon_ops;
    return 2;
}
#else
static int fc_supported_ops(const fc_ops **sets) {
    sets[0] = &portable_ops;
    return 1;
}
#endif
