/* Dense layers in 8-bit integers. runtime/models/int8.py is the reference, and states the model.
 *
 * The weights were quantised as the model was opened. Each row of activations is quantised here, as it comes, with a
 * step of its own. So no input can overflow, and a row's result does not depend on the rows beside it. */
#pragma once

#include "layers.h"

typedef struct {
    const int8_t *weight;       /* (outputs / PAD, inputs / 4, PAD, 4) */
    const int32_t *weight_sums; /* (outputs): each output's weights, added up */
    const float *weight_steps;  /* (outputs): what a weight of 1 stands for */
    const float *bias;          /* (outputs) */
    int inputs;                 /* a multiple of PAD */
    int outputs;                /* a multiple of PAD */
    int follows_gelu;           /* whether its inputs are a GELU's outputs, which are hardly ever negative */
    float gelu_shift;           /* added to those, it makes them all positive */
    int may_use_dot;            /* whether to use the processor's dot-product instruction, if it has one */
} Int8Dense;

/* Rows of activations as bytes. Byte b of a row stands for (b - zero) times that row's step. */
typedef struct {
    uint8_t *bytes; /* (rows, inputs) */
    float *steps;   /* (rows) */
    int zero;
} Quantised;

/* The rows of one register tile. With its vectors of outputs, they leave registers free to finish it in. */
#define INT8_TILE_ROWS 4
#define INT8_TILE_VECTORS (ACCUMULATORS >= 24 ? 4 : 2)
/* A row of zeros is given this range, so that its step has an inverse. */
#define LEAST_RANGE 1e-30f

/* The scratch memory that `dense_int8` needs. */
INLINE size_t int8_scratch_floats(int rows, int inputs) { return padded(rows) + (size_t)rows * inputs / 4; }

/* GELU to within 5e-4, which is far less than a byte resolves. It has the form of `gelu`, with a cubic for the fourth
 * root of Phi(-a). */
INLINE vec short_gelu(vec x) {
    const vec a = vmin(vabs(x), splat(3.98080306f));
    const vec root = ((0.01213155f * a - 0.05164903f) * a - 0.17228875f) * a + 0.84265491f;
    const vec square = root * root;
    return vmax(x, splat(0)) - a * (square * square);
}

/* The greatest magnitude in each row. A GELU's outputs are signed too, but only their greatest value matters. */
INLINE void find_peaks(const float *in, int rows, int width, float *peaks, const int follows_gelu) {
    for (int r = 0; r < rows; r++, in += width) {
        /* Two running maxima, so that each comparison need not wait for the one before. */
        vec even = splat(0), odd = splat(0);
        int c = 0;
        for (; c + 2 * LANES <= width; c += 2 * LANES) {
            even = vmax(even, follows_gelu ? load(in + c) : vabs(load(in + c)));
            odd = vmax(odd, follows_gelu ? load(in + c + LANES) : vabs(load(in + c + LANES)));
        }
        if (c < width) even = vmax(even, follows_gelu ? load(in + c) : vabs(load(in + c)));
        peaks[r] = vgreatest(vmax(even, odd));
    }
}

/* A GELU's outputs are shifted to be positive, and take the levels 0 to 255. Other inputs take -127 to 127. */
INLINE Quantised quantise(const Int8Dense *layer, const float *in, int rows, float *scratch, int use_dot,
                          const int follows_gelu) {
    const int width = layer->inputs;
    const float shift = follows_gelu ? layer->gelu_shift : 0;
    const float top_level = follows_gelu ? 255 : 127;
    const int zero = (follows_gelu ? 0 : 128) + least_activation(use_dot);
    const Quantised q = {(uint8_t *)(scratch + padded(rows)), scratch, zero};

    find_peaks(in, rows, width, q.steps, follows_gelu);
    float inverses[padded(rows)];
    for (int r = 0; r < rows; r++) {
        const float range = q.steps[r] + shift + LEAST_RANGE;
        inverses[r] = top_level / range;
        q.steps[r] = range * (1 / top_level);
    }
    uint8_t *out = q.bytes;
    for (int r = 0; r < rows; r++, in += width, out += width) {
        const float per_step = inverses[r];
        const vec addend = splat(shift * per_step + zero);
        _Pragma("GCC unroll 4") for (int c = 0; c < width; c += PAD) {
            integers levels[PAD / LANES];
            UNROLL
            for (int v = 0; v < PAD / LANES; v++)
                levels[v] = nearest_integers(load(in + c + v * LANES) * per_step + addend);
            store_bytes(out + c, levels);
        }
    }
    return q;
}

/* One register tile: `rows` from `first`, by `width` vectors from `column`. Both counts are known at compile time. */
INLINE void int8_tile(const Int8Dense *layer, const Quantised *q, int first, int column, float *out, Finish finish,
                      const int rows, const int width, const int use_dot) {
    const ptrdiff_t inputs = layer->inputs, outputs = layer->outputs, panel = inputs * PAD;
    const uint8_t *bytes = q->bytes + first * inputs;
    const int8_t *weight = layer->weight + column / PAD * panel + column % PAD * 4;

    /* Each byte is `zero` too high, which adds that many times the sum of the weights. */
    integers sum[INT8_TILE_ROWS][4];
    UNROLL
    for (int v = 0; v < width; v++) {
        const integers start = -q->zero * load_integers(layer->weight_sums + column + v * LANES);
        UNROLL
        for (int r = 0; r < rows; r++) sum[r][v] = start;
    }
    for (ptrdiff_t i = 0; i < inputs; i += PAD, weight += PAD * PAD) UNROLL
    for (int k = 0; k < PAD; k += 4) {
        integers w[4];
        UNROLL
        for (int v = 0; v < width; v++)
            w[v] = load_integers(weight + v * LANES / PAD * panel + v * LANES % PAD * 4 + k * PAD);
        UNROLL
        for (int r = 0; r < rows; r++) {
            const integers x = splat_four_bytes(bytes + r * inputs + i + k);
            UNROLL
            for (int v = 0; v < width; v++) sum[r][v] = add_dot(sum[r][v], x, w[v], use_dot);
        }
    }

    out += first * outputs + column;
    UNROLL
    for (int r = 0; r < rows; r++) {
        const float step = q->steps[first + r];
        UNROLL
        for (int v = 0; v < width; v++) {
            const vec scale = step * load(layer->weight_steps + column + v * LANES);
            vec y = __builtin_convertvector(sum[r][v], vec) * scale + load(layer->bias + column + v * LANES);
            float *to = out + r * outputs + v * LANES;
            if (finish == GELU) y = short_gelu(y);
            if (finish == ADD) y += load(to);
            store(to, y);
        }
    }
}

INLINE void int8_panel(const Int8Dense *layer, const Quantised *q, int column, float *out, int rows, Finish finish,
                       const int width, const int use_dot) {
    int r = 0;
    for (; r + INT8_TILE_ROWS <= rows; r += INT8_TILE_ROWS)
        int8_tile(layer, q, r, column, out, finish, INT8_TILE_ROWS, width, use_dot);
    for (; r < rows; r++) int8_tile(layer, q, r, column, out, finish, 1, width, use_dot);
}

/* The outputs go in the widest panels that fit the registers, and then in narrower ones. */
INLINE void int8_product(const Int8Dense *layer, const Quantised *q, float *out, int rows, Finish finish,
                         const int use_dot) {
    int column = 0;
    for (; INT8_TILE_VECTORS == 4 && column + 4 * LANES <= layer->outputs; column += 4 * LANES)
        int8_panel(layer, q, column, out, rows, finish, 4, use_dot);
    for (; column + 2 * LANES <= layer->outputs; column += 2 * LANES)
        int8_panel(layer, q, column, out, rows, finish, 2, use_dot);
    if (LANES == PAD && column < layer->outputs) int8_panel(layer, q, column, out, rows, finish, 1, use_dot);
}

INLINE int uses_dot(const Int8Dense *layer) { return DOT_COMPILED && layer->may_use_dot && cpu_has_dot(); }

/* out (rows, outputs) from in (rows, inputs). `in` is read in full before `out` is written, so they may be the same. */
static __attribute__((noinline, unused)) void dense_int8(const Int8Dense *given, const float *in, float *out, int rows,
                                                         Finish finish, float *scratch) {
    /* The compiler knows that no store can change a local copy, and so need not read its fields again after each. */
    const Int8Dense copy = *given, *layer = &copy;
    /* Each flag is turned into a constant here, so that the loops are compiled once for each of its values. */
    const int use_dot = uses_dot(layer);
    const Quantised q = layer->follows_gelu ? quantise(layer, in, rows, scratch, use_dot, 1)
                                            : quantise(layer, in, rows, scratch, use_dot, 0);
    if (use_dot)
        int8_product(layer, &q, out, rows, finish, 1);
    else
        int8_product(layer, &q, out, rows, finish, 0);
}
