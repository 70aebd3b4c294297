/* Correction and lattice projection of one symbol, as two real matrix products. */
#pragma once

#include "layers.h"

typedef struct {
    int symbols, antennas, pilots, rows, columns;
    int whole;               /* whether this is the whole lattice, whose rows are in the order of a DFT */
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
INLINE size_t projection_floats(const Projector *p) { return (size_t)(tiles(p) + 2 * p->antennas + p->rows / 2 + 2) * 2 * PAD; }

/* Sums over a symbol's corrected samples. */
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
    vec sum[4] = {{0}}, square[4] = {{0}};
    int i = 0;
    for (; i + 4 * LANES <= count; i += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++) {
            const vec x = load(out + i + v * LANES);
            sum[v] += x, square[v] += x * x;
        }
    const vec sums = sum[0] + sum[1] + sum[2] + sum[3], squares = square[0] + square[1] + square[2] + square[3];
    const float energy = vsum(squares);
    Moments moments = {{0}, {0}};
    if (energy > 1e-24f && energy < 1e30f) {
        UNROLL for (int lane = 0; lane < LANES; lane++) moments.sum[lane % 2] += sums[lane], moments.square[lane % 2] += squares[lane];
    } else
        i = 0; /* start again in double precision, which holds the square of any float */
    for (; i < count; i += 2)
        UNROLL for (int part = 0; part < 2; part++)
            moments.sum[part] += out[i + part], moments.square[part] += (double)out[i + part] * out[i + part];
    return moments;
}

/* The rows of one panel, from the antenna pairs' sums and differences. On the whole lattice each sine has its negative,
 * whose products are the same but for their sign. `spare` holds half of the rows, and one more. */
static void project_rows(const Projector *p, const Dense *sums, const Dense *differences, float *out, float *spare) {
    const int pairs = antenna_pairs(p), rows = p->whole ? p->rows / 2 + 1 : p->rows;
    dense(sums, p->by_sine, 2 * pairs, out, rows, PLAIN);
    if (!p->whole) return;
    dense(differences, p->by_sine + pairs, 2 * pairs, spare, rows, PLAIN);
    for (int row = 0; row < rows; row++) {
        float *own = out + row * 2 * PAD, *negative = row % (rows - 1) ? out + (p->rows - row) * 2 * PAD : own;
        UNROLL for (int c = 0; c < 2 * PAD; c += LANES) {
            const vec even = load(own + c), odd = load(spare + row * 2 * PAD + c);
            store(negative + c, even - odd);
            store(own + c, even + odd);
        }
    }
}

/* `out` holds projection_floats(), and starts with the result's tiles. Each row lacks its `phases`.
 *
 * Antennas that mirror each other have conjugate weights, so real weights on their sum and their
 * difference do the work with half the products. */
static void project_symbol(const Projector *p, const float *symbol, float *out) {
    /* A window takes sums and differences in one product, and the whole lattice in two. */
    const int pairs = antenna_pairs(p), inputs = p->whole ? pairs : 2 * pairs, apart = (p->whole ? 2 : 1) * pairs * PAD;
    float *by_delay = out + (size_t)tiles(p) * 2 * PAD, *folded = by_delay + p->antennas * 2 * PAD;
    for (int panel = 0; panel < panels(p); panel++) {
        Dense filters = {p->by_delay + panel * 4 * p->pilots * PAD, NULL, 2 * p->pilots, 2 * PAD};
        dense(&filters, symbol, 2 * p->pilots, by_delay, p->antennas, PLAIN);
        for (int m = 0; m < pairs; m++)
            UNROLL for (int c = 0; c < PAD; c += LANES) {
                const float *a = by_delay + m * 2 * PAD + c, *b = by_delay + (p->antennas - 1 - m) * 2 * PAD + c;
                const vec a_re = load(a), a_im = load(a + PAD), b_re = load(b), b_im = load(b + PAD);
                float *re = folded + m * PAD + c, *im = re + inputs * PAD;
                store(re, a_re + b_re);
                store(im, a_im + b_im);
                store(re + apart, b_im - a_im); /* j (a - b) */
                store(im + apart, a_re - b_re);
            }
        project_rows(p, &(Dense){folded, NULL, inputs, 2 * PAD}, &(Dense){folded + apart, NULL, inputs, 2 * PAD},
                     out + (size_t)panel * p->rows * 2 * PAD, folded + 4 * pairs * PAD);
    }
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
