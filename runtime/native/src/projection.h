/* Correction and lattice projection of one symbol, as two real matrix products. */
#pragma once

#include "layers.h"

typedef struct {
    int symbols, antennas, pilots, rows, columns;
    Dense by_delay;          /* (pilots, 2) to (2, padded columns) */
    const float *by_sine;    /* (rows, 2) from (antennas, 2) */
    const float *correction; /* (antennas, pilots, 2) */
} Projector;

INLINE int symbol_floats(const Projector *p) { return 2 * p->antennas * p->pilots; }
INLINE size_t frame_floats(const Projector *p) { return (size_t)p->symbols * symbol_floats(p); }
INLINE size_t projection_floats(const Projector *p) { return (size_t)(p->rows + p->antennas) * p->by_delay.outputs; }

/* Sums over a symbol's corrected samples. Double precision holds the square of any float. */
typedef struct {
    double sum[2], square[2]; /* real parts, imaginary parts */
} Moments;

static Moments correct_symbol(const Projector *p, const float *restrict in, float *restrict out) {
    const float *restrict c = p->correction;
    const int count = symbol_floats(p);
    for (int i = 0; i < count; i += 2) {
        out[i] = in[i] * c[i] - in[i + 1] * c[i + 1];
        out[i + 1] = in[i] * c[i + 1] + in[i + 1] * c[i];
    }
    double sum[PAD] = {0}, square[PAD] = {0};
    int i = 0;
    for (; i + PAD <= count; i += PAD)
        _Pragma("GCC unroll 1") for (int lane = 0; lane < PAD; lane++) {
            double x = out[i + lane];
            sum[lane] += x;
            square[lane] += x * x;
        }
    Moments moments = {{0}, {0}};
    for (; i < count; i++) {
        moments.sum[i % 2] += out[i];
        moments.square[i % 2] += (double)out[i] * out[i];
    }
    for (int lane = 0; lane < PAD; lane++) {
        moments.sum[lane % 2] += sum[lane];
        moments.square[lane % 2] += square[lane];
    }
    return moments;
}

/* `out` holds projection_floats(), and starts with the result: (rows, (re, im), padded columns). */
static void project_symbol(const Projector *p, const float *symbol, float *out) {
    float *by_delay = out + (size_t)p->rows * p->by_delay.outputs;
    dense(&p->by_delay, symbol, 2 * p->pilots, by_delay, p->antennas, PLAIN);
    Dense samples = {by_delay, NULL, 2 * p->antennas, padded(p->columns)};
    dense(&samples, p->by_sine, 2 * p->antennas, out, 2 * p->rows, PLAIN);
}

/* Where a site's real part is in that result. Its imaginary part is padded(columns) further on. */
INLINE int projection_offset(const Projector *p, int site) {
    return site / p->columns * p->by_delay.outputs + site % p->columns;
}
