/* The mean temperature of a heated plate, which is cooled at the middle of one edge.
 * Each cell holds a share x of metal, and at most 30% of the plate may be metal.
 * Build it with: cc -O2 -o heat_sink heat_sink.c */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SIDE = 32, CELLS = SIDE * SIDE };

/* The conductances, a symmetric matrix: band[i][d] is in row i and column i + d. */
static double band[CELLS + SIDE][SIDE + 1];

static double conductivity(double x) { return 0.01 + x * x * x; }

static void join(const double *x, int i, int d) {
    double both = 2 / (1 / conductivity(x[i]) + 1 / conductivity(x[i + d]));
    band[i][0] += both;
    band[i + d][0] += both;
    band[i][d] = -both;
}

static double mean_temperature(const double *x) {
    double heat[CELLS + SIDE] = {0}, mean = 0;
    memset(band, 0, sizeof band);
    for (int i = 0; i < CELLS; i++) {
        heat[i] = 1.0 / CELLS;
        if (i % SIDE < SIDE - 1) join(x, i, 1);
        if (i + SIDE < CELLS) join(x, i, SIDE);
        if (abs(2 * i + 1 - SIDE) < 4) band[i][0] += 2 * conductivity(x[i]); /* the sink */
    }
    /* Gaussian elimination. The mean is heat . temperature, so it needs no back substitution. */
    for (int i = 0; i < CELLS; i++) {
        mean += heat[i] * heat[i] / band[i][0];
        for (int d = 1; d <= SIDE; d++) {
            double factor = band[i][d] / band[i][0];
            heat[i + d] -= factor * heat[i];
            for (int e = d; e <= SIDE; e++) band[i + d][e - d] -= factor * band[i][e];
        }
    }
    return mean;
}

/* Read the list "x" from a line of JSON. Return 0 unless it has CELLS numbers. */
static int parse(char *line, double *x) {
    char *at = strstr(line, "\"x\":");
    if (!at || !(at = strchr(at, '['))) return 0;
    for (int i = 0; i < CELLS; i++) {
        x[i] = strtod(at + 1, &at);
        if (*at != (i < CELLS - 1 ? ',' : ']')) return 0;
    }
    return 1;
}

int main(void) {
    char *line = NULL;
    size_t room = 0;
    /* A real simulator would load its mesh here, once for each worker. */
    while (getline(&line, &room, stdin) > 0) {
        double x[CELLS], metal = 0;
        long long index;
        if (sscanf(line, "{\"index\": %lld", &index) != 1) break; /* the input has ended */
        if (!parse(line, x)) {
            fprintf(stderr, "set problem.dimension = %d and input_format = \"text\"\n", CELLS);
            return 1;
        }
        for (int i = 0; i < CELLS; i++) metal += x[i] / CELLS;
        printf("{\"index\": %lld, \"value\": %.17g, \"constraints\": [%.17g]}\n", index,
               mean_temperature(x), metal - 0.3);
        fflush(stdout); /* or the daemon would wait for ever */
    }
    return 0;
}
