/* The kernels in plain C, with no Python. reference.py defines what each computes, to the bit. */

#include <float.h>
#include <math.h>
#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum {
    LANES = 32,     /* part of the arithmetic, as in reference.py */
    SEGMENT = 4096, /* likewise */
    PANEL = 64,     /* columns of P that stay in cache while L is applied */
    STRIP = 512,    /* columns of P copied into panels at a time */
    GROUP = 8,      /* rows read side by side: with fewer or more, memory is slower */
    AHEAD = 1024,   /* how many bytes ahead a row is fetched */
    MAX_THREADS = 64,
    THREAD_WORK = 1 << 19, /* the least numbers read that pay for starting a thread */
};
#define SIGN 0x8000000000000000u
#define MIN(a, b) ((a) < (b) ? (a) : (b))
/* Compiles the statement twice, so that the flag is a constant within it. */
#define EITHER(flag, ...) if (flag) { flag = 1; __VA_ARGS__; } else { flag = 0; __VA_ARGS__; }
#define SEGMENTS(n) (((n) + SEGMENT - 1) / SEGMENT)

/* Numbers that are stored as floats or as doubles. All arithmetic is in doubles. */
typedef struct {
    void *data;
    int single;
} Array;

static inline Array offset(Array a, size_t i) {
    return (Array){(char *)a.data + i * (a.single ? 4 : 8), a.single};
}

static inline double get(Array a, size_t i) {
    return a.single ? ((float *)a.data)[i] : ((double *)a.data)[i];
}

static inline float to_float(double x) { return x > FLT_MAX ? FLT_MAX : x < -FLT_MAX ? -FLT_MAX : x; }

static inline void set(Array a, size_t i, double x) {
    if (a.single) ((float *)a.data)[i] = to_float(x);
    else ((double *)a.data)[i] = x;
}

static inline Array doubles(double *data) { return (Array){data, 0}; }

/* A weighted sum of rows of sign bits and rows of P. */
typedef struct {
    size_t n, signs, stride, rows;
    const uint64_t *words;
    const double *sign_weights, *row_weights;
    Array P;
    const int64_t *slots;
    const double *so_far; /* one segment of the terms already added, or NULL */
} Sum;

static inline __attribute__((always_inline)) void fetch_ahead(Array tile) {
    for (int line = 0; line < LANES * (tile.single ? 4 : 8); line += 64)
        __builtin_prefetch((char *)tile.data + AHEAD + line);
}

static inline double sign_at(const uint64_t *words, size_t i) {
    return 1 - 2 * (int)(words[i / 512 * 8 + i % 8] << (i % 512 / 8) >> 63);
}

static inline double column_sum(const Sum *s, size_t i) {
    double sum = s->so_far ? s->so_far[i % SEGMENT] : 0;
    for (size_t k = 0; k < s->signs; k++)
        sum += s->sign_weights[k] * sign_at(s->words + k * s->stride, i);
    for (size_t t = 0; t < s->rows; t++) sum += s->row_weights[t] * get(s->P, s->slots[t] * s->n + i);
    return sum;
}

/* Each vector has a number per variable (step 1), or one for all (step 0). */
typedef struct {
    const double *lower, *upper, *scales;
    size_t lower_step, upper_step, scales_step;
    double reach;
} Box;

static double fold_one(double y, const Box *box, size_t i) {
    double lower = box->lower[i * box->lower_step], upper = box->upper[i * box->upper_step];
    double margin = MIN(box->reach * box->scales[i * box->scales_step], (upper - lower) / 8);
    if (y >= lower + margin && y <= upper - margin) return y;
    if (!(margin > 0)) return y < lower ? lower : upper;
    double left = lower - margin, right = upper + margin;
    if (y < left) y = left + fmod(left - y, 2 * (right - left));
    else if (y > right) y = right - fmod(y - right, 2 * (right - left));
    if (y > right) y = right - (y - right);
    if (y < left) y = left + (left - y);
    if (y < lower + margin) y = lower + (y - left) * ((y - left) / (4 * margin));
    else if (y > upper - margin) y = upper - (right - y) * ((right - y) / (4 * margin));
    return y < lower ? lower : y > upper ? upper : y;
}

/* Store a number of the box. The nearest float may lie outside, and then the next one is tried. */
static void set_within(Array x, const Box *box, size_t i, double y) {
    double lower = box->lower[i * box->lower_step], upper = box->upper[i * box->upper_step];
    set(x, i, y);
    y = get(x, i);
    if (y >= lower && y <= upper) return;
    y = nextafterf(y, y < lower ? FLT_MAX : -FLT_MAX);
    if (y >= lower && y <= upper) set(x, i, y);
}

typedef struct {
    double (*dot)(Array, Array, size_t);
    void (*signed_dots)(Array, ptrdiff_t, size_t, const uint64_t *, size_t, double *);
    void (*weighted_sum)(const Sum *, size_t, size_t, double *);
    void (*pair)(const Sum *, size_t, size_t, double *, const double *, double, void *, void *, int);
    void (*blend)(double, Array, double, Array, size_t);
    void (*gather)(Array, size_t, const int64_t *, size_t, size_t, double *);
    void (*four_rows)(const double *const *, const double *, size_t, const Array *);
    void (*fold)(Array, size_t, const Box *);
} Loops;

#define WIDTH 2
#define NAME(name) name##_2
#define TARGET
#define WIDEN(floats) __builtin_convertvector(floats, VEC)
#include "loops.h"
#ifdef __x86_64__
#include <immintrin.h> /* GCC would widen a register in two halves */
#define WIDTH 4
#define NAME(name) name##_4
#define TARGET __attribute__((target("avx2")))
#define WIDEN(floats) ((VEC)_mm256_cvtps_pd((__m128)(floats)))
#include "loops.h"
#define WIDTH 8
#define NAME(name) name##_8
#define TARGET __attribute__((target("avx512f")))
#define WIDEN(floats) ((VEC)_mm512_cvtps_pd((__m256)(floats)))
#include "loops.h"
#endif

static const Loops *loops = &loops_2;

static int choose_loops(int widest) {
#ifdef __x86_64__
    if (widest >= 8 && __builtin_cpu_supports("avx512f")) return loops = &loops_8, 8;
    if (widest >= 4 && __builtin_cpu_supports("avx2")) return loops = &loops_4, 4;
#endif
    return loops = &loops_2, 2;
}

/* The arguments of one kernel call. Each kernel uses some of them. */
typedef struct {
    size_t n, m, count, pairs, stride, first, rows, width;
    const uint64_t *words;
    const int64_t *depths, *slots;
    const double *coefs, *L, *scales;
    double *mean, *scratch, sigma, decay, gain;
    Array P, V, x, path, out;
    Sum sum;
} Job;

/* Threads share out the columns. Sums are kept per segment and added in order afterwards. */
typedef void (*Task)(const Job *, size_t start, size_t stop, size_t thread);
typedef struct {
    Task task;
    const Job *job;
    size_t start, stop, thread;
} Share;

static void *run_share(void *share) {
    Share *s = share;
    s->task(s->job, s->start, s->stop, s->thread);
    return NULL;
}

static void share_out(Task task, const Job *job, size_t columns, size_t unit, size_t passes,
                      size_t threads) {
    size_t units = (columns + unit - 1) / unit;
    threads = MIN(MIN(threads, MAX_THREADS), MIN(units, columns * passes / THREAD_WORK));
    if (threads < 2) return task(job, 0, columns, 0);
    Share shares[MAX_THREADS];
    pthread_t ids[MAX_THREADS];
    int started[MAX_THREADS];
    for (size_t t = threads; t--;) {
        size_t stop = MIN(columns, units * (t + 1) / threads * unit);
        shares[t] = (Share){task, job, units * t / threads * unit, stop, t};
        started[t] = t && !pthread_create(&ids[t], NULL, run_share, &shares[t]);
        if (!started[t]) run_share(&shares[t]);
    }
    for (size_t t = 1; t < threads; t++)
        if (started[t]) pthread_join(ids[t], NULL);
}

#define EACH_SEGMENT(at, length) \
    for (size_t at = start, length; length = MIN(SEGMENT, stop - at), at < stop; at += SEGMENT)

static double add_segments(const double *sums, size_t n, size_t stride) {
    double total = 0;
    for (size_t s = 0; s < SEGMENTS(n); s++) total += sums[s * stride];
    return total;
}

static double long_dot(Array x, Array y, size_t stop) {
    double total = 0;
    size_t start = 0;
    EACH_SEGMENT(at, length) total += loops->dot(offset(x, at), offset(y, at), length);
    return total;
}

/* `rows` is the largest depth and `width` the sum of all depths. The sums go pair by pair, newest
 * row first. */
static void project_task(const Job *j, size_t start, size_t stop, size_t thread) {
    EACH_SEGMENT(at, length) for (size_t age = 0; age < j->rows; age += GROUP) {
        Array v = offset(j->V, (j->count - 1 - age) * j->n + at);
        double *sums = j->scratch + at / SEGMENT * j->width + age;
        for (size_t k = 0; k < j->pairs; sums += j->depths[k++])
            if ((size_t)j->depths[k] > age)
                loops->signed_dots(v, -(ptrdiff_t)j->n, MIN(GROUP, j->depths[k] - age),
                                   j->words + k * j->stride + at / 64, length, sums);
    }
}

/* Add up one segment in `so_far`, group by group, and return what is left: the last group. */
static Sum last_group(Sum sum, size_t start, size_t stop, double *so_far) {
    while (sum.rows > GROUP) {
        Sum group = sum;
        group.rows = sum.rows / ((sum.rows + GROUP - 1) / GROUP);
        loops->weighted_sum(&group, start, stop, so_far);
        sum.rows -= group.rows, sum.slots += group.rows, sum.row_weights += group.rows;
        sum.signs = 0, sum.so_far = so_far;
    }
    return sum;
}

static void sample_task(const Job *j, size_t start, size_t stop, size_t thread) {
    _Alignas(64) double step[SEGMENT];
    size_t end = j->first + j->rows;
    EACH_SEGMENT(at, length) for (size_t k = j->first / 2; 2 * k < end; k++) {
        size_t oldest = j->count - j->depths[k];
        const double *coefs = j->coefs + k * (j->m + 1);
        Sum sum = {j->n, 1, 0, j->depths[k], j->words + k * j->stride, coefs + j->m,
                   coefs + oldest, j->P, j->slots + oldest};
        void *plus = 2 * k >= j->first ? offset(j->out, (2 * k - j->first) * j->n).data : NULL;
        void *minus = 2 * k + 1 < end ? offset(j->out, (2 * k + 1 - j->first) * j->n).data : NULL;
        sum = last_group(sum, at, at + length, step);
        loops->pair(&sum, at, at + length, j->mean, j->scales, j->sigma, plus, minus, j->out.single);
    }
}

static void recombine_task(const Job *j, size_t start, size_t stop, size_t thread) {
    _Alignas(64) double step[SEGMENT];
    EACH_SEGMENT(at, length) {
        Sum sum = last_group(j->sum, at, at + length, step);
        loops->weighted_sum(&sum, at, at + length, step);
        j->scratch[at / SEGMENT] = loops->dot(doubles(step), doubles(step), length);
        loops->blend(j->decay, offset(j->path, at), j->gain, doubles(step), length);
        if (j->scales)
            for (size_t i = 0; i < length; i++) step[i] *= j->scales[at + i];
        loops->blend(1, doubles(j->mean + at), j->sigma, doubles(step), length);
    }
}

static void cumulate_task(const Job *j, size_t start, size_t stop, size_t thread) {
    double step[SEGMENT];
    EACH_SEGMENT(at, length) {
        loops->weighted_sum(&j->sum, at, at + length, step);
        Array path = offset(j->path, at);
        loops->blend(j->decay, path, j->gain, doubles(step), length);
        j->scratch[at / SEGMENT] = loops->dot(path, path, length);
    }
}

static void observe_signs(const Sum *sum, double *restrict path, double *restrict swing, double gain,
                          double c, double rate) {
    double step[SEGMENT], lag = sqrt(c / (2 - c)), fresh = sqrt(c * (2 - c));
    size_t start = 0, stop = sum->n;
    EACH_SEGMENT(at, length) {
        loops->weighted_sum(sum, at, at + length, step);
        for (size_t i = at; i < at + length; i++) {
            double z = gain * step[i - at];
            swing[i] += rate * (z * (z - lag * path[i]) - 1 - swing[i]);
            path[i] = (1 - c) * path[i] + fresh * z;
        }
    }
}

static void dots_task(const Job *j, size_t start, size_t stop, size_t thread) {
    EACH_SEGMENT(at, length) for (size_t t = 0; t < j->count; t++)
        j->scratch[at / SEGMENT * j->count + t] =
            loops->dot(offset(j->P, j->slots[t] * j->n + at), offset(j->x, at), length);
}

static void mix_task(const Job *j, size_t start, size_t stop, size_t thread) {
    double *panels = j->scratch + thread * j->count * STRIP, edge[4][PANEL];
    for (size_t at = start; at < stop; at += PANEL) {
        size_t length = MIN(PANEL, stop - at), within = (at - start) % STRIP;
        if (!within)
            loops->gather(offset(j->P, at), j->n, j->slots, j->count, MIN(STRIP, stop - at), panels);
        const double *panel = panels + within * j->count;
        /* L is zero past its diagonal, and adding a zero changes no bit. */
        for (size_t row = j->first; row < j->count; row += 4) {
            size_t rows = MIN(4, j->count - row);
            const double *L[4];
            Array out = offset(j->V, row * j->n + at), to[4];
            for (size_t k = 0; k < 4; k++) {
                L[k] = j->L + (row + MIN(k, rows - 1)) * j->m;
                to[k] = k < rows && length == PANEL ? offset(out, k * j->n) : doubles(edge[k]);
            }
            loops->four_rows(L, panel, row + rows, to);
            for (size_t k = 0; length < PANEL && k < rows; k++)
                for (size_t i = 0; i < length; i++) set(out, k * j->n + i, edge[k][i]);
        }
    }
}

/* x = c x - d_j (W_j . x) U_j for each j. Rows are `stride` apart. */
static void eliminate(Array x, size_t length, Array U, Array W, size_t stride, const double *d,
                      size_t rows, double c) {
    for (size_t j = 0; j < rows; j++) {
        double weight = d[j] * long_dot(offset(W, j * stride), x, length);
        loops->blend(c, x, -weight, offset(U, j * stride), length);
    }
}

static size_t factor_rows(double *G, size_t m, size_t count, double c_1, double limit,
                          double *L, double *norms, double *scratch) {
    double a = sqrt(1 - c_1), q = c_1 / (1 - c_1), *d = scratch, *W = scratch + m;
    for (size_t k = 0; k < count; k++) {
        double *l = L + k * m, *w = W + k * m, size = 0;
        memset(l, 0, 8 * m);
        l[k] = 1;
        eliminate(doubles(l), k + 1, doubles(L), doubles(W), m, d, k, 1 / a);
        memset(w, 0, 8 * m);
        for (size_t t = 0; t <= k; t++) {
            loops->blend(1, doubles(w), l[t], doubles(G + t * m), count);
            size += fabs(l[t]) * sqrt(G[t * m + t]);
        }
        double norm = long_dot(doubles(w), doubles(l), k + 1), root = sqrt(1 + q * norm);
        if (!(size * size <= limit * norm)) return k;
        norms[k] = norm;
        d[k] = q / (a * root * (root + 1));
    }
    return count;
}

/* A merge sort of indices by cost, stable. Returns whichever of the two arrays holds the result. */
static size_t *sort_by(const double *costs, size_t count, size_t *from, size_t *to) {
    for (size_t i = 0; i < count; i++) from[i] = i;
    for (size_t run = 1; run < count; run *= 2) {
        for (size_t start = 0; start < count; start += 2 * run) {
            size_t middle = MIN(start + run, count), stop = MIN(middle + run, count);
            for (size_t i = start, left = start, right = middle; i < stop; i++) {
                int later = left == middle || (right < stop && costs[from[right]] < costs[from[left]]);
                to[i] = from[later ? right : left];
                right += later, left += !later;
            }
        }
        size_t *swap = from;
        from = to, to = swap;
    }
    return from;
}
