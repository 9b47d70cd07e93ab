/* Vector primitives, written over the macros of _simd_sets.h. _machine.pxd says what each does.
 * Loops carry four independent vectors, to hide the latency of a multiply-add.
 */

INLINE void OP(dot4)(const double *x, ptrdiff_t columns, const double *coef, VEC *sum) {
    EACH(4) sum[k] = MUL(LOAD(x + k * LANES), ALL(coef[0]));
    for (ptrdiff_t j = 1; j < columns; j++)
        EACH(4) sum[k] = FMA(LOAD(x + j * FC_TILE + k * LANES), ALL(coef[j]), sum[k]);
}

INLINE double OP(total)(VEC v) {
    double lanes[LANES], total = 0;
    STORE(lanes, v);
    EACH(LANES) total += lanes[k];
    return total;
}

INLINE double OP(largest)(VEC v) {
    double lanes[LANES], largest = 0;
    STORE(lanes, v);
    EACH(LANES) largest = lanes[k] > largest ? lanes[k] : largest;
    return largest;
}

INLINE void OP(dot_any)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                    double *out) {
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        VEC sum[4];
        OP(dot4)(ROW(tile, i, columns), columns, coef, sum);
        EACH(4) STORE(out + i + k * LANES, sum[k]);
    }
}

TARGET void OP(exp)(double *x, ptrdiff_t rows) {
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        VEC v[4];
        EACH(4) v[k] = LOAD(x + i + k * LANES);
        OP(exp4)(v);
        EACH(4) STORE(x + i + k * LANES, v[k]);
    }
}

TARGET double OP(expit)(const double *eta, ptrdiff_t rows, double *mean, double *variance,
                        double *skew, double *product) {
    VEC positive = ALL(0.0), factors = ALL(1.0);
    double lanes[LANES];
    for (ptrdiff_t i = 0; i < rows; i += LANES) STORE(mean + i, SUB(ALL(0.0), ABS(LOAD(eta + i))));
    OP(exp)(mean, rows);
    for (ptrdiff_t i = 0; i < rows; i += LANES) {
        VEC x = LOAD(eta + i), tail = LOAD(mean + i), factor = ADD(ALL(1.0), tail);
        VEC large = DIV(ALL(1.0), factor), small = MUL(tail, large);
        VEC p = BY_SIGN(x, large, small), w = MUL(large, small);
        STORE(mean + i, p);
        STORE(variance + i, w);
        STORE(skew + i, MUL(w, FMA(p, ALL(-2.0), ALL(1.0))));
        positive = ADD(positive, MAX(x, ALL(0.0)));
        factors = MUL(factors, factor);
    }
    STORE(lanes, factors);
    EACH(LANES) *product *= lanes[k];
    return OP(total)(positive);
}

INLINE void OP(gram_any)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *u,
                     const double *w, double *scratch, double *vector, double *matrix) {
    const ptrdiff_t stride = (columns + 2) / 3 * 3;
    for (ptrdiff_t j = 0; j < columns; j++) {
        VEC sum[4];
        EACH(4) sum[k] = ALL(0.0);
        for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) EACH(4) {
            ptrdiff_t row = i + k * LANES;
            VEC x = LOAD(tile + j * FC_TILE + row);
            sum[k] = FMA(x, LOAD(u + row), sum[k]);
            if (w) STORE(scratch + j * FC_TILE + row, MUL(x, LOAD(w + row)));
        }
        sum[0] = ADD(ADD(sum[0], sum[1]), ADD(sum[2], sum[3]));
        STORE(vector + 4 * j, ADD(LOAD(vector + 4 * j), sum[0]));
    }
    for (ptrdiff_t j = 0; w && j < columns; j += 3)
        for (ptrdiff_t l = 0; l <= j; l += 3) {
            /* A ragged block repeats the last column, into cells that nobody reads. */
            const double *left[3], *right[3];
            double *block = matrix + 4 * (j * stride + l);
            VEC sum[9];
            EACH(3) left[k] = scratch + (j + k < columns ? j + k : j) * FC_TILE;
            EACH(3) right[k] = tile + (l + k < columns ? l + k : l) * FC_TILE;
            EACH(9) sum[k] = LOAD(block + 4 * (k / 3 * stride + k % 3));
            for (ptrdiff_t i = 0; i < rows; i += LANES) {
                VEC a[3], b[3];
                EACH(3) a[k] = LOAD(left[k] + i);
                EACH(3) b[k] = LOAD(right[k] + i);
                EACH(9) sum[k] = FMA(a[k / 3], b[k % 3], sum[k]);
            }
            EACH(9) STORE(block + 4 * (k / 3 * stride + k % 3), sum[k]);
        }
}

INLINE double OP(longest_any)(const double *tile, ptrdiff_t rows, ptrdiff_t columns,
                          const double *lower) {
    VEC longest = ALL(0.0);
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        const double *x = ROW(tile, i, columns);
        VEC square[4], sum[4];
        EACH(4) square[k] = ALL(0.0);
        for (ptrdiff_t j = 0; j < columns; j++) {
            OP(dot4)(x, j + 1, lower + j * columns, sum);
            EACH(4) square[k] = FMA(sum[k], sum[k], square[k]);
        }
        EACH(4) longest = MAX(longest, square[k]);
    }
    return OP(largest)(longest);
}

INLINE void OP(moments_any)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                        const double *skew, const double *variance, double *out) {
    VEC largest = ALL(0.0), third[2], fourth[2], sum[4];
    EACH(2) third[k] = fourth[k] = ALL(0.0);
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        OP(dot4)(ROW(tile, i, columns), columns, coef, sum);
        EACH(4) {
            VEC square = MUL(sum[k], sum[k]);
            largest = MAX(largest, square);
            third[k % 2] = FMA(MUL(square, sum[k]), LOAD(skew + i + k * LANES), third[k % 2]);
            fourth[k % 2] = FMA(MUL(square, square), LOAD(variance + i + k * LANES), fourth[k % 2]);
        }
    }
    out[0] = sqrt(OP(largest)(largest));
    out[1] = OP(total)(ADD(third[0], third[1]));
    out[2] = OP(total)(ADD(fourth[0], fourth[1]));
}

TARGET void OP(add_rows)(const double *matrix, ptrdiff_t columns, const ptrdiff_t *rows,
                         const double *factors, ptrdiff_t count, double *out) {
    for (ptrdiff_t j = 0; j < columns; j += 2 * LANES) {
        VEC sum[2] = {ALL(0.0), ALL(0.0)};
        double lanes[2 * LANES];
        for (ptrdiff_t i = 0; i < count; i++) {
            const double *x = matrix + rows[i] * columns + j;
            EACH(2) sum[k] =
                FMA(LOAD_FIRST(x + k * LANES, columns - j - k * LANES), ALL(factors[i]), sum[k]);
        }
        EACH(2) STORE(lanes + k * LANES, sum[k]);
        EACH(2 * LANES) if (j + k < columns) out[j + k] += lanes[k];
    }
}

TARGET uint64_t OP(overshoots)(const double *x, const double *rates, const double *signs,
                               double step, ptrdiff_t rows) {
    uint64_t word = 0;
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        unsigned bits = 0;
        EACH(4) {
            ptrdiff_t row = i + k * LANES;
            VEC moved = FMA(ALL(step), LOAD(rates + row), LOAD(x + row));
            bits |= NEGATIVE_BITS(MUL(moved, LOAD(signs + row))) << (k * LANES);
        }
        word |= (uint64_t)bits << i;
    }
    return word;
}

TARGET void OP(add_multiple)(double *x, const double *rates, double step, ptrdiff_t rows) {
    for (ptrdiff_t i = 0; i < rows; i += LANES)
        STORE(x + i, FMA(ALL(step), LOAD(rates + i), LOAD(x + i)));
}

TARGET double OP(chain_of_fmas)(ptrdiff_t count) {
    VEC sum[12];
    EACH(12) sum[k] = ALL((double)k);
    for (ptrdiff_t i = 0; i < count; i += 12 * LANES)
        EACH(12) sum[k] = FMA(sum[k], ALL(0.5), ALL(0.25));
    EACH(11) sum[11] = ADD(sum[11], sum[k]);
    return OP(total)(sum[11]);
}

TARGET void OP(dot)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                    double *out) {
    UNROLLED(columns, OP(dot_any)(tile, rows, known, coef, out));
}

TARGET void OP(gram)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *u,
                     const double *w, double *scratch, double *vector, double *matrix) {
    if (w && rows == FC_TILE)
        OP(gram_any)(tile, FC_TILE, columns, u, w, scratch, vector, matrix);
    else
        OP(gram_any)(tile, rows, columns, u, w, scratch, vector, matrix);
}

TARGET double OP(longest)(const double *tile, ptrdiff_t rows, ptrdiff_t columns,
                          const double *lower) {
    UNROLLED(columns, return OP(longest_any)(tile, rows, known, lower));
}

TARGET void OP(moments)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                        const double *skew, const double *variance, double *out) {
    UNROLLED(columns, OP(moments_any)(tile, rows, known, coef, skew, variance, out));
}

static const fc_ops OP(ops) = {
    SET,         OP(dot),      OP(exp),   OP(expit),      OP(gram),         OP(longest),
    OP(moments), OP(add_rows), OP(signs), OP(overshoots), OP(add_multiple), OP(chain_of_fmas)};

#undef SET
#undef OP
#undef TARGET
#undef INLINE
#undef LANES
#undef VEC
#undef LOAD
#undef LOAD_FIRST
#undef STORE
#undef ALL
#undef ADD
#undef SUB
#undef MUL
#undef DIV
#undef FMA
#undef MAX
#undef ABS
#undef BY_SIGN
#undef NEGATIVE_BITS
