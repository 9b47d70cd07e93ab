/* The single-precision primitives, which screen and bound. simd_ops.h includes this file. */

INLINE void OP(fdot4)(const float *x, ptrdiff_t columns, const float *coef, FVEC *sum) {
    for (ptrdiff_t j = 0; j < columns; j++)
        EACH(4) sum[k] = FFMA(FLOAD(x + j * FC_TILE + k * FLANES), FALL(coef[j]), sum[k]);
}

INLINE void OP(moments_any)(const float *tiles, ptrdiff_t rows, ptrdiff_t columns,
                            const float *coef, const float *skew, const float *variance,
                            double *out) {
    const ptrdiff_t run = 64 * FLANES; /* short enough that sums in floats lose little */
    FVEC largest = FALL(0.f), sum[4];
    float lanes[2][FLANES];
    out[0] = out[1] = out[2] = 0;
    for (ptrdiff_t first = 0; first < rows; first += run) {
        FVEC third[2] = {FALL(0.f), FALL(0.f)}, fourth[2] = {FALL(0.f), FALL(0.f)};
        for (ptrdiff_t i = first; i < rows && i < first + run; i += 4 * FLANES) {
            EACH(4) sum[k] = FALL(0.f);
            OP(fdot4)(ROW(tiles, i, columns), columns, coef, sum);
            EACH(4) {
                FVEC square = FMUL(sum[k], sum[k]);
                ptrdiff_t row = i + k * FLANES;
                largest = FMAX(largest, square);
                third[k % 2] = FFMA(FMUL(square, sum[k]), FLOAD(skew + row), third[k % 2]);
                fourth[k % 2] = FFMA(FMUL(square, square), FLOAD(variance + row), fourth[k % 2]);
            }
        }
        FSTORE(lanes[0], FADD(third[0], third[1]));
        FSTORE(lanes[1], FADD(fourth[0], fourth[1]));
        EACH(FLANES) out[1] += lanes[0][k], out[2] += lanes[1][k];
    }
    FSTORE(lanes[0], largest);
    EACH(FLANES) out[0] = lanes[0][k] > out[0] ? lanes[0][k] : out[0];
    out[0] = sqrt(out[0]);
}

TARGET void OP(moments)(const float *tiles, ptrdiff_t rows, ptrdiff_t columns, const float *coef,
                        const float *skew, const float *variance, double *out) {
    UNROLLED(columns, OP(moments_any)(tiles, rows, known, coef, skew, variance, out));
}

INLINE void OP(signs_any)(const float *tiles, ptrdiff_t words, ptrdiff_t width, const float *point,
                          float tolerance, uint64_t *negative, int *doubts) {
    for (ptrdiff_t word = 0; word < words; word++, tiles += (width + 1) * FC_TILE) {
        FVEC sum[4], nearest = FALL(INFINITY);
        uint64_t bits = 0;
        for (ptrdiff_t i = 0; i < FC_TILE; i += 4 * FLANES) {
            EACH(4) sum[k] = FLOAD(tiles + width * FC_TILE + i + k * FLANES);
            OP(fdot4)(tiles + i, width, point, sum);
            EACH(4) nearest = FMIN(nearest, FABS(sum[k]));
            EACH(4) bits |= (uint64_t)FNEGATIVE_BITS(sum[k]) << (i + k * FLANES);
        }
        negative[word] = bits;
        doubts[word] = FNEGATIVE_BITS(FADD(nearest, FALL(-tolerance))) != 0;
    }
}

TARGET void OP(signs)(const float *tiles, ptrdiff_t words, ptrdiff_t width, const float *point,
                      float tolerance, uint64_t *negative, int *doubts) {
    UNROLLED(width, OP(signs_any)(tiles, words, known, point, tolerance, negative, doubts));
}

/* 2^x for |x| <= 100, to 4e-6 of its size. */
INLINE FVEC OP(fexp2)(FVEC x) {
    const float rounder = 12582912.f + 127; /* leaves the nearest integer + 127 in the low bits */
    FVEC power = FADD(x, FALL(rounder));
    FVEC r = FFMA(FADD(power, FALL(-rounder)), FALL(-1.f), x);
    FVEC sum = FFMA(r, FALL(1.3333558e-3f), FALL(9.6181291e-3f));
    sum = FFMA(FFMA(sum, r, FALL(5.5504109e-2f)), r, FALL(0.24022651f));
    sum = FFMA(FFMA(sum, r, FALL(0.69314718f)), r, FALL(1.f));
    return FMUL(sum, FPOWER_OF_TWO(power));
}

/* Theta is in units of log(2). */
INLINE uint64_t OP(softmax_any)(const float *tile, ptrdiff_t d, ptrdiff_t outcomes,
                                const float *theta, float tolerance, int *doubt, float *ratios) {
    uint64_t negative = 0;
    FVEC nearest = FALL(1.f);
    for (ptrdiff_t i = 0; i < FC_TILE; i += 4 * FLANES) {
        FVEC sum[4], size[4], score[4], furthest = FALL(0.f);
        EACH(4) sum[k] = FLOAD(tile + (d + outcomes - 1) * FC_TILE + i + k * FLANES);
        EACH(4) size[k] = FADD(FABS(sum[k]), FALL(1e-30f));
        for (ptrdiff_t j = 0; j < outcomes - 1; j++) {
            EACH(4) score[k] = FALL(0.f);
            OP(fdot4)(tile + i, d, theta + j * d, score);
            EACH(4) {
                FVEC term = FLOAD(tile + (d + j) * FC_TILE + i + k * FLANES);
                furthest = FMAX(furthest, FABS(score[k]));
                term = FMUL(term, OP(fexp2)(FMAX(FMIN(score[k], FALL(100.f)), FALL(-100.f))));
                sum[k] = FADD(sum[k], term);
                size[k] = FADD(size[k], FABS(term));
            }
        }
        /* One below a score of 99, and zero from 100. */
        furthest = FMAX(FMIN(FFMA(furthest, FALL(-1.f), FALL(100.f)), FALL(1.f)), FALL(0.f));
        EACH(4) {
            FVEC ratio = FMUL(FDIV(FABS(sum[k]), size[k]), furthest);
            nearest = FMIN(nearest, ratio);
            FSTORE(ratios + i + k * FLANES, ratio);
            negative |= (uint64_t)FNEGATIVE_BITS(sum[k]) << (i + k * FLANES);
        }
    }
    *doubt = FNEGATIVE_BITS(FADD(nearest, FALL(-tolerance))) != 0;
    return negative;
}

TARGET uint64_t OP(softmax_signs)(const float *tile, ptrdiff_t d, ptrdiff_t outcomes,
                                  const float *theta, float tolerance, int *doubt, float *ratios) {
    UNROLLED(d, return OP(softmax_any)(tile, known, outcomes, theta, tolerance, doubt, ratios));
}
