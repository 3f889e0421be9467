/* The inner loops. Included once per instruction set, with WIDTH (doubles in a register), NAME()
 * and TARGET defined. Every column and every lane sees the same operations in the same order at
 * any WIDTH, so all copies give the same bits. */

#define VEC NAME(vec)
#define BITS NAME(bits)
#define REGISTERS (LANES / WIDTH)
#define EACH(r) _Pragma("GCC unroll 16") for (int r = 0; r < REGISTERS; r++)
#define AT(pointer) (*(VEC *)(pointer))

typedef double VEC __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef uint64_t BITS __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

/* The sign bits of register r of the tile at `column`. */
TARGET static inline BITS NAME(signs)(const uint64_t *words, size_t column, int r) {
    BITS word = *(const BITS *)(words + column / 512 * 8 + r * WIDTH % 8);
    word <<= column % 512 / 8;
    return (word << (r * WIDTH / 8)) & SIGN;
}

TARGET static inline double NAME(total)(double *lanes) {
    _Pragma("GCC unroll 5") for (int half = LANES / 2; half; half /= 2)
        for (int i = 0; i < half; i++) lanes[i] += lanes[i + half];
    return lanes[0];
}

/* At most one segment of x . y */
TARGET static double NAME(dot)(const double *x, const double *y, size_t length) {
    VEC sum[REGISTERS] = {0};
    double lanes[LANES];
    size_t i = 0;
    for (; i + LANES <= length; i += LANES)
        EACH(r) sum[r] += AT(x + i + r * WIDTH) * AT(y + i + r * WIDTH);
    EACH(r) AT(lanes + r * WIDTH) = sum[r];
    for (size_t lane = 0; i + lane < length; lane++) lanes[lane] += x[i + lane] * y[i + lane];
    return NAME(total)(lanes);
}

/* At most one segment of x . z, for at most GROUP rows x that lie `stride` apart. */
TARGET static void NAME(signed_dots)(const double *x, ptrdiff_t stride, size_t rows,
                                     const uint64_t *words, size_t length, double *out) {
    _Alignas(64) double lanes[GROUP][LANES];
    memset(lanes, 0, rows * sizeof *lanes);
    size_t i = 0;
    for (; i + LANES <= length; i += LANES) {
        BITS signs[REGISTERS];
        EACH(r) signs[r] = NAME(signs)(words, i, r);
        const double *row = x + i;
        for (size_t t = 0; t < rows; t++, row += stride)
            EACH(r) AT(lanes[t] + r * WIDTH) += (VEC)((BITS)AT(row + r * WIDTH) ^ signs[r]);
    }
    for (size_t t = 0; t < rows; t++, x += stride) {
        for (size_t lane = 0; i + lane < length; lane++)
            lanes[t][lane] += x[i + lane] * sign_at(words, i + lane);
        out[t] = NAME(total)(lanes[t]);
    }
}

TARGET static inline void NAME(tile)(const Sum *s, size_t column, VEC *sum) {
    if (s->so_far) EACH(r) sum[r] = AT(s->so_far + column % SEGMENT + r * WIDTH);
    else EACH(r) sum[r] = (VEC){0};
    for (size_t k = 0; k < s->signs; k++) {
        BITS weight = (BITS)(s->sign_weights[k] - (VEC){0});
        EACH(r) sum[r] += (VEC)(weight ^ NAME(signs)(s->words + k * s->stride, column, r));
    }
    for (size_t t = 0; t < s->rows; t++) {
        const double *row = s->P + s->slots[t] * s->n + column;
        fetch_ahead(row);
        EACH(r) sum[r] += s->row_weights[t] * AT(row + r * WIDTH);
    }
}

TARGET static void NAME(weighted_sum)(const Sum *given, size_t start, size_t stop, double *out) {
    const Sum s = *given; /* a copy, which the stores below cannot alias */
    size_t i = start;
    for (; i + LANES <= stop; i += LANES) {
        VEC sum[REGISTERS];
        NAME(tile)(&s, i, sum);
        EACH(r) AT(out + i - start + r * WIDTH) = sum[r];
    }
    for (; i < stop; i++) out[i - start] = column_sum(&s, i);
}

/* mean + step into `plus` and mean - step into `minus`. Either may be NULL. */
TARGET static void NAME(pair)(const Sum *given, size_t start, size_t stop, const double *mean,
                              const double *scales, double sigma, double *plus, double *minus) {
    const Sum s = *given;
    size_t i = start;
    for (; i + LANES <= stop; i += LANES) {
        VEC step[REGISTERS];
        NAME(tile)(&s, i, step);
        if (scales) EACH(r) step[r] *= AT(scales + i + r * WIDTH);
        EACH(r) {
            size_t at = i + r * WIDTH;
            VEC centre = AT(mean + at), move = sigma * step[r];
            if (plus) AT(plus + at) = centre + move;
            if (minus) AT(minus + at) = centre - move;
        }
    }
    for (; i < stop; i++) {
        double move = sigma * (column_sum(&s, i) * (scales ? scales[i] : 1.0));
        if (plus) plus[i] = mean[i] + move;
        if (minus) minus[i] = mean[i] - move;
    }
}

/* x = a x + b y */
TARGET static void NAME(blend)(double a, double *restrict x, double b, const double *restrict y,
                               size_t length) {
    for (size_t i = 0; i < length; i++) x[i] = a * x[i] + b * y[i];
}

/* Four rows of L times a panel of `rows` x PANEL numbers. */
TARGET static void NAME(four_rows)(const double *const *L, const double *panel, size_t rows,
                                   double *const *out) {
    enum { WIDE = WIDTH == 8 ? 4 : 2 };
    for (size_t i = 0; i < PANEL; i += WIDE * WIDTH) {
        VEC sum[4][WIDE] = {0};
        for (size_t t = 0; t < rows; t++)
            for (int k = 0; k < 4; k++)
                for (int r = 0; r < WIDE; r++)
                    sum[k][r] += L[k][t] * AT(panel + t * PANEL + i + r * WIDTH);
        for (int k = 0; k < 4; k++)
            for (int r = 0; r < WIDE; r++) AT(out[k] + i + r * WIDTH) = sum[k][r];
    }
}

#define PICK(mask, yes, no) ((VEC)(((BITS)(mask) & (BITS)(yes)) | (~(BITS)(mask) & (BITS)(no))))
#define LOAD(name) NAME(load)(box.name, box.name##_step, i)

TARGET static inline VEC NAME(load)(const double *vector, size_t step, size_t i) {
    if (step) return AT(vector + i);
    return vector[0] - (VEC){0};
}

/* fold_one without its branches, which half of all variables may take at random. */
TARGET static void NAME(fold)(double *x, size_t n, const Box *given) {
    const Box box = *given;
    size_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) {
        VEC y = AT(x + i), lower = LOAD(lower), upper = LOAD(upper);
        VEC reach = box.reach * LOAD(scales), eighth = (upper - lower) / 8;
        VEC margin = PICK(reach < eighth, reach, eighth);
        VEC left = lower - margin, right = upper + margin, period = 2 * (right - left);
        BITS far = (BITS)((left - y >= period) | (y - right >= period)) & (BITS)(margin > 0);
        uint64_t any = 0;
        for (int lane = 0; lane < WIDTH; lane++) any |= far[lane];
        if (any) { /* these need fmod */
            for (size_t at = i; at < i + WIDTH; at++) x[at] = fold_one(x[at], &box, at);
            continue;
        }
        VEC t = PICK(y < left, left + (left - y), PICK(y > right, right - (y - right), y));
        t = PICK(t > right, right - (t - right), t);
        t = PICK(t < left, left + (left - t), t);
        BITS low = (BITS)(t < lower + margin), high = (BITS)(t > upper - margin);
        VEC distance = PICK(low, t - left, right - t), bend = distance * (distance / (4 * margin));
        t = PICK(margin > 0, PICK(low, lower + bend, PICK(high, upper - bend, t)), y);
        AT(x + i) = PICK(t < lower, lower, PICK(t > upper, upper, t));
    }
    for (; i < n; i++) x[i] = fold_one(x[i], &box, i);
}

static const Loops NAME(loops) = {
    NAME(dot), NAME(signed_dots), NAME(weighted_sum), NAME(pair), NAME(blend), NAME(four_rows),
    NAME(fold),
};

#undef VEC
#undef BITS
#undef REGISTERS
#undef EACH
#undef AT
#undef PICK
#undef LOAD
#undef WIDTH
#undef NAME
#undef TARGET
