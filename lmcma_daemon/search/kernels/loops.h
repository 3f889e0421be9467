/* The inner loops. Included once per instruction set, with WIDTH (doubles in a register), NAME(),
 * TARGET and WIDEN() defined. Every column and every lane sees the same operations in the same order at
 * any WIDTH, so all copies give the same bits. */

#define VEC NAME(vec)
#define BITS NAME(bits)
#define FLOATS NAME(floats)
#define FLOAT_BITS NAME(float_bits)
#define REGISTERS (LANES / WIDTH)
#define EACH(r) _Pragma("GCC unroll 16") for (int r = 0; r < REGISTERS; r++)
#define SIDE_BY_SIDE (WIDTH == 8 ? 4 : 3) /* rows whose sums fit in the registers */
#define UNROLLED _Pragma("GCC unroll 4")
#define UP_TO(i, count) UNROLLED for (int i = 0; i < (count); i++)
#define INLINE TARGET static inline __attribute__((always_inline))
#define AT(pointer) (*(VEC *)(pointer))

typedef double VEC __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef uint64_t BITS __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef float FLOATS __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int32_t FLOAT_BITS __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

INLINE VEC NAME(get)(Array a, size_t i) {
    if (!a.single) return AT((double *)a.data + i);
    return WIDEN(*(FLOATS *)((float *)a.data + i));
}

INLINE void NAME(set)(Array a, size_t i, VEC x) {
    if (!a.single) return (void)(AT((double *)a.data + i) = x);
    /* A true comparison is -1, which turns infinity into the largest float. */
    FLOAT_BITS bits = (FLOAT_BITS) __builtin_convertvector(x, FLOATS);
    *(FLOAT_BITS *)((float *)a.data + i) = bits + ((bits & 0x7fffffff) == 0x7f800000);
}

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
TARGET static double NAME(dot)(Array x, Array y, size_t length) {
    VEC sum[REGISTERS] = {0};
    double lanes[LANES];
    size_t i = 0;
    for (; i + LANES <= length; i += LANES) {
        fetch_ahead(offset(x, i));
        EACH(r) sum[r] += NAME(get)(x, i + r * WIDTH) * NAME(get)(y, i + r * WIDTH);
    }
    EACH(r) AT(lanes + r * WIDTH) = sum[r];
    for (size_t lane = 0; i + lane < length; lane++) lanes[lane] += get(x, i + lane) * get(y, i + lane);
    return NAME(total)(lanes);
}

/* At most one segment of x . z, for rows x that lie `stride` apart. Each register of words is
 * shifted through its 512 columns once, for all the rows. */
INLINE void NAME(few_signed_dots)(Array x, ptrdiff_t stride, int rows, const uint64_t *words,
                                  size_t length, double *out) {
    double lanes[SIDE_BY_SIDE][LANES] = {0};
    size_t whole = length - length % LANES;
    for (size_t block = 0; block < whole; block += 512)
        UNROLLED for (int lane = 0; lane < 8; lane += WIDTH) {
            BITS word = *(const BITS *)(words + block / 64 + lane);
            VEC sum[SIDE_BY_SIDE][4];
            UP_TO(t, rows) UP_TO(k, 4) sum[t][k] = AT(lanes[t] + 8 * k + lane);
            for (size_t i = block; i < MIN(block + 512, whole); i += LANES) {
                if (!lane) UP_TO(t, rows) fetch_ahead(offset(x, t * stride + i));
                UP_TO(k, 4) {
                    UP_TO(t, rows) {
                        VEC number = NAME(get)(offset(x, t * stride + i), 8 * k + lane);
                        sum[t][k] += (VEC)((BITS)number ^ (word & SIGN));
                    }
                    word += word;
                }
            }
            UP_TO(t, rows) UP_TO(k, 4) AT(lanes[t] + 8 * k + lane) = sum[t][k];
        }
    for (int t = 0; t < rows; t++) {
        for (size_t i = whole; i < length; i++)
            lanes[t][i - whole] += get(x, t * stride + i) * sign_at(words, i);
        out[t] = NAME(total)(lanes[t]);
    }
}

TARGET static void NAME(signed_dots)(Array x, ptrdiff_t stride, size_t rows, const uint64_t *words,
                                     size_t length, double *out) {
    size_t t = 0;
    UNROLLED for (int few = SIDE_BY_SIDE; few; few--)
        for (; t + few <= rows; t += few)
            EITHER(x.single, NAME(few_signed_dots)(offset(x, t * stride), stride, few, words, length,
                                                   out + t));
}

INLINE void NAME(tile)(const Sum *s, size_t column, VEC *sum) {
    if (s->so_far) EACH(r) sum[r] = AT(s->so_far + column % SEGMENT + r * WIDTH);
    else EACH(r) sum[r] = (VEC){0};
    for (size_t k = 0; k < s->signs; k++) {
        BITS weight = (BITS)(s->sign_weights[k] - (VEC){0});
        EACH(r) sum[r] += (VEC)(weight ^ NAME(signs)(s->words + k * s->stride, column, r));
    }
    for (size_t t = 0; t < s->rows; t++) {
        Array row = offset(s->P, s->slots[t] * s->n + column);
        fetch_ahead(row);
        EACH(r) sum[r] += s->row_weights[t] * NAME(get)(row, r * WIDTH);
    }
}

TARGET static void NAME(weighted_sum)(const Sum *given, size_t start, size_t stop, double *out) {
    Sum s = *given; /* a copy, which the stores below cannot alias */
    size_t i = start;
    EITHER(s.P.single, for (; i + LANES <= stop; i += LANES) {
        VEC sum[REGISTERS];
        NAME(tile)(&s, i, sum);
        EACH(r) AT(out + i - start + r * WIDTH) = sum[r];
    });
    for (; i < stop; i++) out[i - start] = column_sum(given, i);
}

INLINE void NAME(tile_of_pair)(const Sum *s, size_t i, Array mean, const double *scales,
                               double sigma, Array plus, Array minus) {
    VEC move[REGISTERS];
    NAME(tile)(s, i, move);
    fetch_ahead(offset(mean, i));
    if (scales) EACH(r) move[r] *= AT(scales + i + r * WIDTH);
    EACH(r) move[r] *= sigma;
    if (plus.data) {
        fetch_ahead(offset(plus, i));
        EACH(r) NAME(set)(plus, i + r * WIDTH, NAME(get)(mean, i + r * WIDTH) + move[r]);
    }
    if (minus.data) {
        fetch_ahead(offset(minus, i));
        EACH(r) NAME(set)(minus, i + r * WIDTH, NAME(get)(mean, i + r * WIDTH) - move[r]);
    }
}

/* mean + step into `plus` and mean - step into `minus`. Either may be NULL. */
TARGET static void NAME(pair)(const Sum *given, size_t start, size_t stop, double *mean,
                              const double *scales, double sigma, void *plus, void *minus,
                              int single) {
    Sum s = *given;
    size_t i = start;
    EITHER(s.P.single, EITHER(single, for (; i + LANES <= stop; i += LANES) NAME(tile_of_pair)(
        &s, i, doubles(mean), scales, sigma, (Array){plus, single}, (Array){minus, single})));
    for (; i < stop; i++) {
        double move = sigma * (column_sum(given, i) * (scales ? scales[i] : 1.0));
        if (plus) set((Array){plus, single}, i, mean[i] + move);
        if (minus) set((Array){minus, single}, i, mean[i] - move);
    }
}

/* x = a x + b y */
TARGET static void NAME(blend)(double a, Array x, double b, Array y, size_t length) {
    size_t i = 0;
    for (; i + WIDTH <= length; i += WIDTH)
        NAME(set)(x, i, a * NAME(get)(x, i) + b * NAME(get)(y, i));
    for (; i < length; i++) set(x, i, a * get(x, i) + b * get(y, i));
}

/* Copy a strip of P into panels, each of which holds its `count` rows end to end. */
TARGET static void NAME(gather)(Array P, size_t n, const int64_t *slots, size_t count,
                                size_t length, double *panels) {
    if (length % PANEL) memset(panels + length / PANEL * count * PANEL, 0, 8 * count * PANEL);
    for (size_t group = 0; group < count; group += GROUP)
        for (size_t i = 0; i < length; i += LANES)
            for (size_t t = group; t < MIN(group + GROUP, count); t++) {
                Array row = offset(P, slots[t] * n + i);
                double *to = panels + (i / PANEL * count + t) * PANEL + i % PANEL;
                fetch_ahead(row);
                if (i + LANES <= length) EACH(r) AT(to + r * WIDTH) = NAME(get)(row, r * WIDTH);
                else for (size_t lane = 0; i + lane < length; lane++) to[lane] = get(row, lane);
            }
}

/* Four rows of L times a panel of `rows` x PANEL numbers. */
TARGET static void NAME(four_rows)(const double *const *L, const double *panel, size_t rows,
                                   const Array *out) {
    enum { WIDE = WIDTH == 8 ? 4 : 2 };
    for (size_t i = 0; i < PANEL; i += WIDE * WIDTH) {
        VEC sum[4][WIDE] = {0};
        for (size_t t = 0; t < rows; t++)
            for (int k = 0; k < 4; k++)
                for (int r = 0; r < WIDE; r++)
                    sum[k][r] += L[k][t] * AT(panel + t * PANEL + i + r * WIDTH);
        UP_TO(k, 4) {
            fetch_ahead(offset(out[k], i));
            for (int r = 0; r < WIDE; r++) NAME(set)(out[k], i + r * WIDTH, sum[k][r]);
        }
    }
}

#define PICK(mask, yes, no) ((VEC)(((BITS)(mask) & (BITS)(yes)) | (~(BITS)(mask) & (BITS)(no))))
#define LOAD(name) NAME(load)(box.name, box.name##_step, i)

TARGET static inline VEC NAME(load)(const double *vector, size_t step, size_t i) {
    if (step) return AT(vector + i);
    return vector[0] - (VEC){0};
}

TARGET static inline int NAME(any)(BITS mask) {
    uint64_t any = 0;
    for (int lane = 0; lane < WIDTH; lane++) any |= mask[lane];
    return any != 0;
}

/* fold_one without its branches, which half of all variables may take at random. */
TARGET static void NAME(fold)(Array x, size_t n, const Box *given) {
    const Box box = *given;
    size_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) {
        VEC y = NAME(get)(x, i), lower = LOAD(lower), upper = LOAD(upper);
        VEC reach = box.reach * LOAD(scales), eighth = (upper - lower) / 8;
        VEC margin = PICK(reach < eighth, reach, eighth);
        VEC left = lower - margin, right = upper + margin, period = 2 * (right - left);
        BITS far = (BITS)((left - y >= period) | (y - right >= period)) & (BITS)(margin > 0);
        if (NAME(any)(far)) { /* these need fmod */
            for (size_t at = i; at < i + WIDTH; at++)
                set_within(x, &box, at, fold_one(get(x, at), &box, at));
            continue;
        }
        VEC t = PICK(y < left, left + (left - y), PICK(y > right, right - (y - right), y));
        t = PICK(t > right, right - (t - right), t);
        t = PICK(t < left, left + (left - t), t);
        BITS low = (BITS)(t < lower + margin), high = (BITS)(t > upper - margin);
        VEC distance = PICK(low, t - left, right - t), bend = distance * (distance / (4 * margin));
        t = PICK(margin > 0, PICK(low, lower + bend, PICK(high, upper - bend, t)), y);
        NAME(set)(x, i, PICK(t < lower, lower, PICK(t > upper, upper, t)));
        if (!x.single) continue;
        t = NAME(get)(x, i);
        if (NAME(any)((BITS)((t < lower) | (t > upper))))
            for (size_t at = i; at < i + WIDTH; at++) set_within(x, &box, at, get(x, at));
    }
    for (; i < n; i++) set_within(x, &box, i, fold_one(get(x, i), &box, i));
}

static const Loops NAME(loops) = {
    NAME(dot), NAME(signed_dots), NAME(weighted_sum), NAME(pair), NAME(blend), NAME(gather),
    NAME(four_rows), NAME(fold),
};

#undef VEC
#undef BITS
#undef FLOATS
#undef FLOAT_BITS
#undef WIDEN
#undef REGISTERS
#undef EACH
#undef SIDE_BY_SIDE
#undef UNROLLED
#undef UP_TO
#undef INLINE
#undef AT
#undef PICK
#undef LOAD
#undef WIDTH
#undef NAME
#undef TARGET
