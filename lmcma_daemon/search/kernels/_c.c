/* The Python face of the kernels: buffers in, sizes checked, the GIL released. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "jobs.h"

/* Every kernel starts with CALL, takes its buffers into b[], and leaves through done(). */
typedef struct {
    Py_buffer b[9];
    double *scratch;
} Call;

static PyObject *done(Call *call, PyObject *result) {
    for (int i = 0; i < 9; i++)
        if (call->b[i].obj) PyBuffer_Release(&call->b[i]);
    free(call->scratch);
    return result;
}

/* Whether all items have 8 bytes. Those of buffer i may have 4 if bit i of `may_be_single` is set. */
static int are_wide_enough(const Py_buffer *b, int may_be_single) {
    for (int i = 0; i < 9; i++)
        if (b[i].obj && b[i].itemsize != 8 && !(b[i].itemsize == 4 && may_be_single >> i & 1))
            return 0;
    return 1;
}

#define REQUIRE(condition) \
    if (!(condition)) return done(&call, PyErr_Format(PyExc_ValueError, "failed: %s", #condition))
#define CALL(may_be_single, ...)                           \
    Call call = {0};                                       \
    Py_buffer *b = call.b;                                 \
    if (!PyArg_ParseTuple(args, __VA_ARGS__)) return NULL; \
    REQUIRE(are_wide_enough(b, may_be_single))
#define ITEMS(i) ((size_t)b[i].len / (b[i].itemsize == 4 ? 4 : 8))
#define ARRAY(i) ((Array){b[i].buf, b[i].itemsize == 4})
#define SCRATCH(items) \
    if (!(call.scratch = malloc(8 * (items) + 8))) return done(&call, PyErr_NoMemory())
#define UNLOCKED(statement) Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS
#define NOTHING done(&call, Py_NewRef(Py_None))

static int all_below(const int64_t *values, size_t count, size_t limit) {
    for (size_t i = 0; i < count; i++)
        if ((size_t)values[i] >= limit) return 0;
    return 1;
}

/* b[0], b[1], b[2] are a generation's words, depths and coefs. */
static int take_generation(Job *j, const Py_buffer *b) {
    j->words = b[0].buf, j->depths = b[1].buf, j->coefs = b[2].buf, j->pairs = ITEMS(1);
    if (!j->pairs || !j->n || ITEMS(2) < j->pairs) return 0;
    j->stride = ITEMS(0) / j->pairs, j->m = ITEMS(2) / j->pairs - 1;
    return j->stride > (j->n + 511) / 512 * 8 && j->count <= j->m;
}

/* b[3], b[4], b[5], b[6] are P, the slots, the mean and the scales or None. */
static int take_search(Job *j, const Py_buffer *b) {
    j->P = ARRAY(3), j->slots = b[4].buf, j->count = ITEMS(4);
    j->mean = b[5].buf, j->n = ITEMS(5), j->scales = b[6].buf;
    return take_generation(j, b) && all_below(j->depths, j->pairs, j->count + 1) &&
           all_below(j->slots, j->count, ITEMS(3) / j->n) && (!j->scales || ITEMS(6) == j->n);
}

static PyObject *project(PyObject *self, PyObject *args) {
    Py_ssize_t pairs, n, threads;
    double a;
    CALL(1 << 4, "y*w*w*ny*y*y*dnn", b, b + 1, b + 2, &pairs, b + 3, b + 4, b + 5, &a, &n, &threads);
    Job j = {.n = n, .V = ARRAY(4), .count = ITEMS(5)};
    REQUIRE(pairs > 0 && take_generation(&j, b) && ITEMS(3) == 2 * j.m && ITEMS(4) >= j.count * j.n);
    int64_t *depths = b[1].buf;
    double *coefs = b[2].buf;
    const double *weights = b[5].buf;
    for (size_t k = 0; k < j.pairs; k++) {
        const uint64_t *limits = (uint64_t *)b[3].buf + (k % pairs ? j.m : 0);
        size_t depth = 0;
        while (depth < j.count && limits[depth] <= j.words[(k + 1) * j.stride - 1] >> 11) depth++;
        depths[k] = depth, j.width += depth;
        if (depth > j.rows) j.rows = depth;
    }
    SCRATCH(SEGMENTS(j.n) * j.width);
    const double *sums = j.scratch = call.scratch;
    UNLOCKED(share_out(project_task, &j, j.n, SEGMENT, j.rows, threads));
    memset(coefs, 0, b[2].len);
    for (size_t k = 0; k < j.pairs; k++, coefs += j.m + 1) {
        double power = 1;
        for (size_t t = j.count; t-- > j.count - depths[k]; power *= a)
            coefs[t] = power * weights[t] * add_segments(sums++, j.n, j.width);
        coefs[j.m] = power;
    }
    return NOTHING;
}

static PyObject *sample(PyObject *self, PyObject *args) {
    Py_ssize_t first, threads;
    double sigma;
    CALL(1 << 3 | 1 << 7, "y*y*y*y*y*y*z*dnw*n", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6, &sigma,
         &first, b + 7, &threads);
    Job j = {.sigma = sigma, .first = first, .out = ARRAY(7)};
    REQUIRE(take_search(&j, b) && first >= 0 && first + ITEMS(7) / j.n <= 2 * j.pairs);
    j.rows = ITEMS(7) / j.n;
    UNLOCKED(share_out(sample_task, &j, j.n, SEGMENT, 2 + 2 * j.rows, threads));
    return NOTHING;
}

static PyObject *rank(PyObject *self, PyObject *args) {
    CALL(0, "y*w*y*w*", b, b + 1, b + 2, b + 3);
    size_t count = ITEMS(0), below = 0, through = 0;
    REQUIRE(count && ITEMS(1) == count && ITEMS(2) == count && ITEMS(3) == (count + 1) / 2);
    SCRATCH(3 * count);
    const double *costs = b[0].buf, *weights = b[2].buf;
    double *previous = b[1].buf, *net = b[3].buf, *own = call.scratch;
    size_t *indices = (size_t *)(own + count), *order = sort_by(costs, count, indices, indices + count);
    long long success = 0;
    for (size_t start = 0, stop; start < count; start = stop) {
        double cost = costs[order[start]], shared = weights[start];
        for (stop = start + 1; stop < count && costs[order[stop]] == cost; stop++)
            shared += weights[stop];
        for (size_t i = start; i < stop; i++) own[order[i]] = shared / (stop - start);
        while (below < count && previous[below] < cost) below++;
        while (through < count && previous[through] <= cost) through++;
        success += (long long)(stop - start) * ((long long)(count - through) - (long long)below);
    }
    for (size_t i = 0; i < count; i++) previous[i] = costs[order[i]];
    for (size_t i = 0; i < count; i += 2) net[i / 2] = own[i] - (i + 1 < count ? own[i + 1] : 0);
    return done(&call, Py_BuildValue("Lnddd", success, (Py_ssize_t)order[0], previous[0],
                                     previous[count / 2], previous[count - 1]));
}

static PyObject *recombine(PyObject *self, PyObject *args) {
    Py_ssize_t threads;
    Job j = {0};
    CALL(1 << 3 | 1 << 8, "y*y*y*y*y*w*z*dy*w*ddn", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6,
         &j.sigma, b + 7, b + 8, &j.decay, &j.gain, &threads);
    REQUIRE(take_search(&j, b) && ITEMS(7) == j.pairs && ITEMS(8) == j.n);
    SCRATCH(j.pairs + j.count + SEGMENTS(j.n));
    const double *net = b[7].buf;
    double *signs = call.scratch, *rows = signs + j.pairs;
    size_t oldest = j.count;
    memset(rows, 0, 8 * j.count);
    for (size_t k = 0; k < j.pairs; k++) {
        signs[k] = net[k] * j.coefs[k * (j.m + 1) + j.m];
        if (net[k] == 0) continue;
        oldest = MIN(oldest, j.count - j.depths[k]);
        for (size_t t = j.count - j.depths[k]; t < j.count; t++)
            rows[t] += net[k] * j.coefs[k * (j.m + 1) + t];
    }
    j.sum = (Sum){j.n, j.pairs, j.stride, j.count - oldest, j.words, signs, rows + oldest, j.P,
                  j.slots + oldest};
    j.path = ARRAY(8), j.scratch = rows + j.count;
    UNLOCKED(share_out(recombine_task, &j, j.n, SEGMENT, 4 + j.sum.rows, threads));
    return done(&call, PyFloat_FromDouble(add_segments(j.scratch, j.n, 1)));
}

static PyObject *cumulate(PyObject *self, PyObject *args) {
    Py_ssize_t threads;
    Job j = {0};
    CALL(0, "y*y*w*ddn", b, b + 1, b + 2, &j.decay, &j.gain, &threads);
    j.n = ITEMS(2), j.path = ARRAY(2);
    REQUIRE(ITEMS(1) && ITEMS(0) / ITEMS(1) > (j.n + 511) / 512 * 8);
    SCRATCH(SEGMENTS(j.n));
    j.sum = (Sum){j.n, ITEMS(1), ITEMS(0) / ITEMS(1), 0, b[0].buf, b[1].buf};
    j.scratch = call.scratch;
    UNLOCKED(share_out(cumulate_task, &j, j.n, SEGMENT, 4, threads));
    return done(&call, PyFloat_FromDouble(add_segments(j.scratch, j.n, 1)));
}

static PyObject *observe(PyObject *self, PyObject *args) {
    double gain, c, rate;
    CALL(0, "y*y*w*w*ddd", b, b + 1, b + 2, b + 3, &gain, &c, &rate);
    size_t n = ITEMS(2);
    REQUIRE(ITEMS(1) && ITEMS(0) / ITEMS(1) > (n + 511) / 512 * 8 && ITEMS(3) == n);
    Sum sum = {n, ITEMS(1), ITEMS(0) / ITEMS(1), 0, b[0].buf, b[1].buf};
    UNLOCKED(observe_signs(&sum, b[2].buf, b[3].buf, gain, c, rate));
    return NOTHING;
}

static PyObject *dot(PyObject *self, PyObject *args) {
    CALL(1 << 0 | 1 << 1, "y*y*", b, b + 1);
    REQUIRE(ITEMS(0) == ITEMS(1));
    return done(&call, PyFloat_FromDouble(long_dot(ARRAY(0), ARRAY(1), ITEMS(0))));
}

static PyObject *blend(PyObject *self, PyObject *args) {
    double of_x, of_y;
    CALL(1 << 0 | 1 << 1, "dw*dy*", &of_x, b, &of_y, b + 1);
    REQUIRE(ITEMS(0) == ITEMS(1) && b[0].buf != b[1].buf);
    UNLOCKED(loops->blend(of_x, ARRAY(0), of_y, ARRAY(1), ITEMS(0)));
    return NOTHING;
}

static PyObject *dots(PyObject *self, PyObject *args) {
    Py_ssize_t threads;
    CALL(1 << 0 | 1 << 2, "y*y*y*w*n", b, b + 1, b + 2, b + 3, &threads);
    Job j = {.P = ARRAY(0), .slots = b[1].buf, .count = ITEMS(1), .x = ARRAY(2), .n = ITEMS(2)};
    REQUIRE(j.n && all_below(j.slots, j.count, ITEMS(0) / j.n) && ITEMS(3) == j.count);
    SCRATCH(SEGMENTS(j.n) * j.count);
    j.scratch = call.scratch;
    UNLOCKED(share_out(dots_task, &j, j.n, SEGMENT, j.count, threads));
    for (size_t t = 0; t < j.count; t++)
        ((double *)b[3].buf)[t] = add_segments(j.scratch + t, j.n, j.count);
    return NOTHING;
}

static PyObject *factor(PyObject *self, PyObject *args) {
    Py_ssize_t count;
    double c_1, limit;
    CALL(0, "y*nddw*w*", b, &count, &c_1, &limit, b + 1, b + 2);
    size_t m = ITEMS(2), trusted;
    REQUIRE((size_t)count <= m && ITEMS(0) == m * m && ITEMS(1) == m * m);
    SCRATCH(m + m * m);
    UNLOCKED(trusted = factor_rows(b[0].buf, m, count, c_1, limit, b[1].buf, b[2].buf, call.scratch));
    return done(&call, PyLong_FromSize_t(trusted));
}

static PyObject *mix(PyObject *self, PyObject *args) {
    Py_ssize_t m, n, first, threads;
    CALL(1 << 1 | 1 << 3, "y*ny*ny*nw*n", b, &m, b + 1, &n, b + 2, &first, b + 3, &threads);
    Job j = {.L = b[0].buf, .m = m, .P = ARRAY(1), .n = n, .slots = b[2].buf, .count = ITEMS(2),
             .first = first, .V = ARRAY(3)};
    REQUIRE(n > 0 && j.first < j.count && j.count <= j.m && ITEMS(0) == j.m * j.m && threads > 0);
    REQUIRE(all_below(j.slots, j.count, ITEMS(1) / n) && ITEMS(3) >= j.count * j.n);
    SCRATCH(threads * j.count * STRIP);
    j.scratch = call.scratch;
    UNLOCKED(share_out(mix_task, &j, j.n, PANEL, j.count * (2 + j.count / 16), threads));
    return NOTHING;
}

static PyObject *ainvz(PyObject *self, PyObject *args) {
    double c;
    CALL(1 << 0 | 1 << 1, "w*y*y*d", b, b + 1, b + 2, &c);
    REQUIRE(ITEMS(1) >= ITEMS(2) * ITEMS(0));
    UNLOCKED(eliminate(ARRAY(0), ITEMS(0), ARRAY(1), ARRAY(1), ITEMS(0), b[2].buf, ITEMS(2), c));
    return NOTHING;
}

static PyObject *fold(PyObject *self, PyObject *args) {
    double reach;
    CALL(1 << 0, "w*y*y*y*d", b, b + 1, b + 2, b + 3, &reach);
    size_t n = ITEMS(0);
    for (int i = 1; i < 4; i++) REQUIRE(ITEMS(i) == 1 || ITEMS(i) == n);
    Box box = {b[1].buf, b[2].buf, b[3].buf, ITEMS(1) > 1, ITEMS(2) > 1, ITEMS(3) > 1, reach};
    UNLOCKED(loops->fold(ARRAY(0), n, &box));
    return NOTHING;
}

static PyObject *limit_width(PyObject *self, PyObject *args) {
    int widest;
    return PyArg_ParseTuple(args, "i", &widest) ? PyLong_FromLong(choose_loops(widest)) : NULL;
}

#define KERNEL(name) {#name, name, METH_VARARGS, "See reference.py."}
static PyMethodDef methods[] = {
    KERNEL(project), KERNEL(sample), KERNEL(rank), KERNEL(recombine), KERNEL(cumulate), KERNEL(dot),
    KERNEL(observe), KERNEL(blend), KERNEL(dots), KERNEL(factor),
    KERNEL(mix), KERNEL(ainvz), KERNEL(fold),
    {"limit_width", limit_width, METH_VARARGS, "Use at most this many doubles per register."},
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_c", NULL, 0, methods};

PyMODINIT_FUNC PyInit__c(void) {
    choose_loops(8);
    PyObject *created = PyModule_Create(&module);
#ifdef Py_GIL_DISABLED /* the kernels run without the GIL anyway */
    if (created) PyUnstable_Module_SetGIL(created, Py_MOD_GIL_NOT_USED);
#endif
    return created;
}
