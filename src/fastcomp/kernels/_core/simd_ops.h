/* Vector primitives, written over the macros of simd_sets.h. machine.pxd says what each does.
 * Loops carry four independent vectors, to hide the latency of a multiply-add.
 */

/* A cell of running sums has four lanes, and gram works on a square block of cells at a time. */
#define BLOCK 3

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

TARGET void OP(odds)(const double *scores, ptrdiff_t columns, double *odds, double *top,
                     double *total) {
    for (ptrdiff_t i = 0; i < FC_TILE; i += 4 * LANES) {
        VEC highest[4], sum[4], v[4];
        EACH(4) highest[k] = LOAD(scores + i + k * LANES), sum[k] = ALL(0.0);
        for (ptrdiff_t j = 1; j < columns; j++)
            EACH(4) highest[k] = MAX(highest[k], LOAD(scores + j * FC_TILE + i + k * LANES));
        for (ptrdiff_t j = 0; j < columns; j++) {
            EACH(4) v[k] = SUB(LOAD(scores + j * FC_TILE + i + k * LANES), highest[k]);
            OP(exp4)(v);
            EACH(4) STORE(odds + j * FC_TILE + i + k * LANES, v[k]);
            EACH(4) sum[k] = ADD(sum[k], v[k]);
        }
        EACH(4) STORE(top + i + k * LANES, highest[k]);
        EACH(4) STORE(total + i + k * LANES, sum[k]);
    }
}

TARGET void OP(split_off)(const double *odds, const double *utility, const double *chosen,
                          const double *weights, double arm, double *rows) {
    for (ptrdiff_t i = 0; i < FC_TILE; i += LANES) {
        double *row = rows + i;
        VEC before = LOAD(row + FC_RUNNING * FC_TILE), after = ADD(before, LOAD(odds + i));
        VEC inverse = DIV(ALL(1.0), after), share = MUL(LOAD(odds + i), inverse);
        VEC own = MAX(SUB(ALL(1.0), ABS(SUB(LOAD(chosen + i), ALL(arm)))), ALL(0.0));
        VEC picked = MUL(own, LOAD(weights + i)), taken = LOAD(row + FC_TAKEN * FC_TILE);
        STORE(row + FC_SHARE * FC_TILE, share);
        STORE(row + FC_SURPRISE * FC_TILE, SUB(MUL(picked, MUL(before, inverse)), MUL(taken, share)));
        STORE(row + FC_SPREAD * FC_TILE, MUL(LOAD(row + FC_MASS * FC_TILE), MUL(share, before)));
        STORE(row + FC_RUNNING * FC_TILE, after);
        STORE(row + FC_TAKEN * FC_TILE, ADD(taken, picked));
        STORE(row + FC_GAP * FC_TILE, SUB(LOAD(row + FC_GAP * FC_TILE), MUL(own, LOAD(utility + i))));
    }
}

TARGET double OP(squares)(const double *x, ptrdiff_t count) {
    VEC sum[8];
    ptrdiff_t i = 0;
    double total = 0;
    EACH(8) sum[k] = ALL(0.0);
    for (; i + 8 * LANES <= count; i += 8 * LANES)
        EACH(8) sum[k] = FMA(LOAD(x + i + k * LANES), LOAD(x + i + k * LANES), sum[k]);
    for (; i < count; i++) total += x[i] * x[i];
    EACH(8) total += OP(total)(sum[k]);
    return total;
}

/* As m log(2) + 2 atanh(s), with |s| < 0.172, where 10 terms reach one ulp. */
TARGET void OP(log)(double *x, ptrdiff_t rows) {
    for (ptrdiff_t i = 0; i < rows; i += 4 * LANES) {
        VEC power[4], s[4], square[4], sum[4];
        EACH(4) {
            VEC fraction = OP(split)(LOAD(x + i + k * LANES), &power[k]);
            s[k] = DIV(SUB(fraction, ALL(1.0)), ADD(fraction, ALL(1.0)));
            square[k] = MUL(s[k], s[k]);
            sum[k] = ALL(2. / 21);
        }
        for (int term = 19; term > 0; term -= 2)
            EACH(4) sum[k] = FMA(sum[k], square[k], ALL(2. / term));
        EACH(4) STORE(x + i + k * LANES, FMA(power[k], ALL(0.6931471805599453), MUL(sum[k], s[k])));
    }
}

TARGET void OP(recentre)(double *deviation, double *mean, const double *tile, const double *share,
                         ptrdiff_t columns) {
    for (ptrdiff_t j = 0; j < columns * FC_TILE; j += FC_TILE)
        for (ptrdiff_t i = 0; i < FC_TILE; i += LANES) {
            VEC before = LOAD(mean + j + i), gap = SUB(LOAD(tile + j + i), before);
            STORE(deviation + j + i, gap);
            STORE(mean + j + i, FMA(gap, LOAD(share + i), before));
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
    const ptrdiff_t stride = columns + FC_SPARE_CELLS;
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
    /* The next tile is fetched a line at a time, while this one keeps the arithmetic busy. */
    const double *next = tile + columns * FC_TILE, *end = next + columns * FC_TILE;
    for (ptrdiff_t j = 0; w && j < columns; j += BLOCK)
        for (ptrdiff_t l = 0; l <= j; l += BLOCK) {
            /* A ragged block repeats a column, into cells that nobody reads. */
            const double *left[BLOCK], *right[BLOCK];
            double *block = matrix + 4 * (j * stride + l);
            VEC sum[BLOCK * BLOCK];
            EACH(BLOCK) left[k] = scratch + (j + k < columns ? j + k : j) * FC_TILE;
            EACH(BLOCK) right[k] = tile + (l + k < columns ? l + k : l) * FC_TILE;
            EACH(BLOCK * BLOCK) sum[k] = LOAD(block + 4 * (k / BLOCK * stride + k % BLOCK));
            for (ptrdiff_t i = 0; i < rows; i += LANES) {
                VEC a[BLOCK], b[BLOCK];
                if (next < end) fc_prefetch(next), next += 8;
                EACH(BLOCK) a[k] = LOAD(left[k] + i);
                EACH(BLOCK) b[k] = LOAD(right[k] + i);
                EACH(BLOCK * BLOCK) sum[k] = FMA(a[k / BLOCK], b[k % BLOCK], sum[k]);
            }
            EACH(BLOCK * BLOCK) STORE(block + 4 * (k / BLOCK * stride + k % BLOCK), sum[k]);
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

/* Add up to eight vectors of each row. Only the last may be ragged, and has `rest` numbers. */
INLINE void OP(add_rows_any)(const double *matrix, ptrdiff_t columns, const ptrdiff_t *rows,
                             const double *factors, ptrdiff_t count, ptrdiff_t vectors,
                             ptrdiff_t rest, double *out) {
    const ptrdiff_t whole = vectors - 1, ahead = 8;
    VEC sum[7], last = ALL(0.0);
    double lanes[LANES];
    EACH(whole) sum[k] = LOAD(out + k * LANES);
    for (ptrdiff_t i = 0; i < count; i++) {
        const double *x = matrix + rows[i] * columns;
        const VEC factor = ALL(factors[i]);
        if (vectors * LANES > 8 && i + ahead < count)
            EACH(vectors * LANES / 8 + 1) fc_prefetch(matrix + rows[i + ahead] * columns + 8 * k);
        EACH(whole) sum[k] = FMA(LOAD(x + k * LANES), factor, sum[k]);
        last = FMA(LOAD_FIRST(x + whole * LANES, rest), factor, last);
    }
    EACH(whole) STORE(out + k * LANES, sum[k]);
    STORE(lanes, last);
    EACH(LANES) if (k < rest) out[whole * LANES + k] += lanes[k];
}

TARGET void OP(add_rows)(const double *matrix, ptrdiff_t columns, const ptrdiff_t *rows,
                         const double *factors, ptrdiff_t count, double *out) {
    for (ptrdiff_t j = 0; j < columns; j += 8 * LANES) {
        const ptrdiff_t width = columns - j < 8 * LANES ? columns - j : 8 * LANES;
        const ptrdiff_t vectors = (width + LANES - 1) / LANES, rest = (width - 1) % LANES + 1;
        if (vectors == 1)
            OP(add_rows_any)(matrix + j, columns, rows, factors, count, 1, rest, out + j);
        else
            UNROLLED(vectors, OP(add_rows_any)(matrix + j, columns, rows, factors, count, known,
                                               rest, out + j));
    }
}

INLINE void OP(scatter_any)(const double *matrix, ptrdiff_t columns, const ptrdiff_t *rows,
                            const ptrdiff_t *cells, ptrdiff_t count, const double *x,
                            ptrdiff_t powers, double *out) {
    for (ptrdiff_t i = 0; i < count; i++) {
        const double *row = matrix + rows[i] * columns;
        double *plain = out + cells[i] * powers * columns, *first = plain + columns;
        const VEC value = ALL(x[rows[i]]), square = MUL(value, value);
        for (ptrdiff_t j = 0; j < columns; j += LANES) {
            const VEC v = LOAD(row + j);
            STORE(plain + j, ADD(LOAD(plain + j), v));
            STORE(first + j, FMA(value, v, LOAD(first + j)));
            if (powers == 3) STORE(first + columns + j, FMA(square, v, LOAD(first + columns + j)));
        }
    }
}

TARGET void OP(scatter_rows)(const double *matrix, ptrdiff_t columns, const ptrdiff_t *rows,
                             const ptrdiff_t *cells, ptrdiff_t count, const double *x,
                             ptrdiff_t powers, double *out) {
    if (powers == 2) OP(scatter_any)(matrix, columns, rows, cells, count, x, 2, out);
    else OP(scatter_any)(matrix, columns, rows, cells, count, x, 3, out);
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

TARGET void OP(dot)(const double *tile, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                    double *out) {
    UNROLLED(columns, OP(dot_any)(tile, rows, known, coef, out));
}

INLINE void OP(dot_rows_any)(const double *x, ptrdiff_t rows, ptrdiff_t columns,
                             const double *coef, double *out) {
    const ptrdiff_t whole = columns > 8 ? columns / LANES * LANES : 0;
    for (ptrdiff_t i = 0; i < rows; i++, x += columns) {
        VEC sum = ALL(0.0);
        for (ptrdiff_t j = 0; j < whole; j += LANES) sum = FMA(LOAD(x + j), LOAD(coef + j), sum);
        double total = whole ? OP(total)(sum) : 0;
        for (ptrdiff_t j = whole; j < columns; j++) total += x[j] * coef[j];
        out[i] = total;
    }
}

TARGET void OP(dot_rows)(const double *x, ptrdiff_t rows, ptrdiff_t columns, const double *coef,
                         double *out) {
    UNROLLED(columns, OP(dot_rows_any)(x, rows, known, coef, out));
}

/* Four rows at a time, so that their sums overlap. */
TARGET void OP(eliminate)(double *matrix, ptrdiff_t rows, ptrdiff_t stride, const double *pivots,
                          ptrdiff_t column, double scale) {
    for (ptrdiff_t i = 0; i < rows; i += 4) {
        double *row[4], entries[4];
        VEC sum[4];
        ptrdiff_t j = 0;
        EACH(4) row[k] = matrix + (i + k < rows ? i + k : i) * stride, sum[k] = ALL(0.0);
        for (; j + LANES <= column; j += LANES)
            EACH(4) sum[k] = FMA(LOAD(row[k] + j), LOAD(pivots + j), sum[k]);
        if (j < column)
            EACH(4) sum[k] =
                FMA(LOAD_FIRST(row[k] + j, column - j), LOAD_FIRST(pivots + j, column - j), sum[k]);
        EACH(4) entries[k] = (row[k][column] - OP(total)(sum[k])) * scale;
        EACH(4) row[k][column] = entries[k];
    }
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

#include "simd_single.h"

static const fc_ops OP(ops) = {
    SET, OP(dot), OP(dot_rows), OP(exp), OP(odds), OP(split_off), OP(squares), OP(log), OP(recentre),
    OP(expit), OP(gram), OP(longest), OP(moments), OP(add_rows), OP(scatter_rows), OP(signs),
    OP(softmax_signs), OP(overshoots), OP(add_multiple), OP(eliminate)};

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
#undef POWER_OF_TWO
#undef FLANES
#undef FVEC
#undef FLOAD
#undef FSTORE
#undef FALL
#undef FADD
#undef FMUL
#undef FDIV
#undef FFMA
#undef FMAX
#undef FMIN
#undef FABS
#undef FPOWER_OF_TWO
#undef FNEGATIVE_BITS
