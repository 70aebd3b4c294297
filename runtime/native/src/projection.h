/* Correction and lattice projection of one symbol, as two real matrix products. */
#pragma once

#include "layers.h"

typedef struct {
    int symbols, antennas, pilots, rows, columns;
    const float *by_delay;   /* for each panel of PAD columns, a Dense's weights from (pilots, 2) to (2, PAD) */
    const float *by_sine;    /* (rows, (cosines, sines), pairs of antennas), with phases about the array's middle */
    const float *phases;     /* (rows, 2): what turns a phase about the middle into one about the first antenna */
    const float *correction; /* (antennas, pilots, 2) */
} Projector;

INLINE int symbol_floats(const Projector *p) { return 2 * p->antennas * p->pilots; }
INLINE size_t frame_floats(const Projector *p) { return (size_t)p->symbols * symbol_floats(p); }
INLINE int panels(const Projector *p) { return padded(p->columns) / PAD; }
INLINE int antenna_pairs(const Projector *p) { return (p->antennas + 1) / 2; }
/* A tile is one row of one panel: ((re, im), PAD). */
INLINE int tiles(const Projector *p) { return panels(p) * p->rows; }
INLINE int tile_of(const Projector *p, int row, int column) { return column / PAD * p->rows + row; }
INLINE size_t projection_floats(const Projector *p) { return (size_t)(tiles(p) + 2 * p->antennas + 1) * 2 * PAD; }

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

/* `out` holds projection_floats(), and starts with the result's tiles. Each row lacks its `phases`.
 *
 * Antennas that mirror each other have conjugate weights, so real weights on their sum and their
 * difference do the work with half the products. */
static void project_symbol(const Projector *p, const float *symbol, float *out) {
    const int pairs = antenna_pairs(p), inputs = 2 * pairs;
    float *by_delay = out + (size_t)tiles(p) * 2 * PAD, *folded = by_delay + p->antennas * 2 * PAD;
    for (int panel = 0; panel < panels(p); panel++) {
        Dense filters = {p->by_delay + panel * 4 * p->pilots * PAD, NULL, 2 * p->pilots, 2 * PAD};
        dense(&filters, symbol, 2 * p->pilots, by_delay, p->antennas, PLAIN);
        for (int m = 0; m < pairs; m++)
            UNROLL for (int c = 0; c < PAD; c += LANES) {
                const float *a = by_delay + m * 2 * PAD + c, *b = by_delay + (p->antennas - 1 - m) * 2 * PAD + c;
                float *re = folded + m * PAD + c, *im = re + inputs * PAD;
                store(re, load(a) + load(b));
                store(im, load(a + PAD) + load(b + PAD));
                store(re + pairs * PAD, load(b + PAD) - load(a + PAD)); /* j (a - b) */
                store(im + pairs * PAD, load(a) - load(b));
            }
        Dense samples = {folded, NULL, inputs, 2 * PAD};
        dense(&samples, p->by_sine, inputs, out + (size_t)panel * p->rows * 2 * PAD, p->rows, PLAIN);
    }
}

/* Where a site's real part is in that result. Its imaginary part is PAD further on. */
INLINE int projection_offset(const Projector *p, int site) {
    return tile_of(p, site / p->columns, site % p->columns) * 2 * PAD + site % p->columns % PAD;
}

/* Adds one symbol's tile to the sums of re^2, im^2 and re im: (3, PAD). */
INLINE void add_moments(const float *tile, float *sums) {
    UNROLL for (int c = 0; c < PAD; c += LANES) {
        vec re = load(tile + c), im = load(tile + PAD + c), products[] = {re * re, im * im, re * im};
        UNROLL for (int k = 0; k < 3; k++) store(sums + k * PAD + c, load(sums + k * PAD + c) + products[k]);
    }
}

/* From a site's place in those sums: its energy, and the part of that which lies along one axis, as BPSK does. */
INLINE void write_scan(const float *sum, float factor, float *out) {
    const float re = sum[0] - sum[PAD], im = 2 * sum[2 * PAD];
    out[0] = factor * (sum[0] + sum[PAD]), out[1] = factor * sqrtf(re * re + im * im);
}
