/* The exponential, for instruction sets with a fused multiply-add. */

/* exp(x) for x <= 700, as 2^m exp(r) with |r| <= log(2) / 2, where 13 Taylor terms reach one ulp. */
INLINE void OP(exp4)(VEC *x) {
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
    EACH(4) x[k] = MUL(sum[k], POWER_OF_TWO(power[k]));
}
