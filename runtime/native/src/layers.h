/* Dense layers and LayerNorm on row-major (rows, channels) data. */
#pragma once

#include "simd.h"

typedef struct {
    const float *weight, *bias; /* (outputs / PAD, inputs, PAD) and (outputs); no bias if NULL */
    int inputs, outputs;        /* outputs is a multiple of PAD */
} Dense;

typedef struct {
    const float *scale, *shift;
    float epsilon;
} Norm;

typedef enum { PLAIN, GELU, ADD } Finish; /* ADD adds to what the output already holds */

/* One register tile: `rows` by `width` vectors, both known at compile time. */
INLINE void dense_tile(const Dense *layer, int column, const float *in, ptrdiff_t in_stride, float *out,
                       Finish finish, const int rows, const int width) {
    const ptrdiff_t stride = layer->outputs, panel = (ptrdiff_t)layer->inputs * PAD;
    vec sum[8][4];
    UNROLL for (int v = 0; v < width; v++) {
        vec bias = layer->bias ? load(layer->bias + column + v * LANES) : splat(0);
        UNROLL for (int r = 0; r < rows; r++) sum[r][v] = bias;
    }
    const float *weight = layer->weight + column / PAD * panel + column % PAD, *row[8];
    UNROLL for (int r = 0; r < rows; r++) {
        row[r] = in + r * in_stride;
        OPAQUE(row[r]);
    }
    ptrdiff_t i = 0, inputs = layer->inputs;
#define STEPS(count)                                                                       \
    for (; i <= inputs - (count); i += (count), weight += (count) * PAD) {                 \
        OPAQUE(i);                                                                         \
        UNROLL for (int k = 0; k < (count); k++) {                                         \
            vec w[4];                                                                      \
            UNROLL for (int v = 0; v < width; v++)                                         \
                w[v] = load(weight + v * LANES / PAD * panel + v * LANES % PAD + k * PAD); \
            UNROLL for (int r = 0; r < rows; r++) {                                        \
                vec x = splat(row[r][i + k]);                                              \
                UNROLL for (int v = 0; v < width; v++) sum[r][v] = add_product(sum[r][v], x, w[v]); \
            }                                                                              \
        }                                                                                  \
    }
    STEPS(4)
    STEPS(1)
#undef STEPS
    out += column;
    if (finish == ADD) {
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < width; v++) sum[r][v] += load(out + r * stride + v * LANES);
    }
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < width; v++) store(out + r * stride + v * LANES, sum[r][v]);
}

/* Rows go in the tallest tiles that fit the registers, and in a few one row shorter so that none is left over. */
INLINE void dense_panel(const Dense *layer, int column, const float *in, ptrdiff_t in_stride, float *out, int rows,
                        Finish finish, const int width) {
    const int tall = ACCUMULATORS / width >= 8 ? 8 : 6, shorter = (tall - rows % tall) % tall * (tall - 1);
    int r = 0;
#define TILES(height, condition)     \
    for (; condition; r += (height)) \
    dense_tile(layer, column, in + r * in_stride, in_stride, out + (ptrdiff_t)r * layer->outputs, finish, height, width)
    TILES(tall - 1, shorter <= rows && r < shorter);
    TILES(tall, rows - r >= tall);
    TILES(1, r < rows);
#undef TILES
}

/* out (rows, outputs) from in (rows, inputs). Input rows are `in_stride` apart and may overlap,
 * which makes a convolution of it. A row's result does not depend on the rows beside it. */
static __attribute__((noinline)) void dense(const Dense *layer, const float *in, ptrdiff_t in_stride, float *out,
                                            int rows, Finish finish) {
    int column = 0;
    for (; rows == 1 && column + 4 * LANES <= layer->outputs; column += 4 * LANES) /* or it waits on too few sums */
        dense_tile(layer, column, in, 0, out, finish, 1, 4);
    for (; ACCUMULATORS >= 24 && column + 4 * LANES <= layer->outputs; column += 4 * LANES)
        dense_panel(layer, column, in, in_stride, out, rows, finish, 4);
    for (; column + 2 * LANES <= layer->outputs; column += 2 * LANES)
        dense_panel(layer, column, in, in_stride, out, rows, finish, 2);
    if (LANES == PAD && column < layer->outputs) dense_panel(layer, column, in, in_stride, out, rows, finish, 1);
    if (finish != GELU) return;
    float *end = out + (ptrdiff_t)rows * layer->outputs;
    for (; end - out >= GELU_VECTORS * LANES; out += GELU_VECTORS * LANES) gelu(out, GELU_VECTORS);
    for (; out < end; out += LANES) gelu(out, 1);
}

/* `count` layers with GELU between them. `hidden` has room for every hidden activation. */
static inline void mlp(const Dense *layers, int count, const float *in, float *hidden, float *out, int rows) {
    for (int i = 0; i < count - 1; i++) {
        dense(&layers[i], in, layers[i].inputs, hidden, rows, GELU);
        in = hidden;
        hidden += (ptrdiff_t)rows * layers[i].outputs;
    }
    dense(&layers[count - 1], in, layers[count - 1].inputs, out, rows, PLAIN);
}

/* In groups of rows, pass by pass, so that one row's reduction does not wait for another's. */
static inline void layer_norm(const Norm *norm, float *data, int rows, int channels) {
    for (int first = 0; first < rows; first += PAD) {
        float *group = data + (ptrdiff_t)first * channels, mean[PAD], factor[PAD] = {0};
        const int count = lesser(PAD, rows - first);
        for (int r = 0; r < count; r++) {
            vec sum = {0};
            for (int c = 0; c < channels; c += LANES) sum += load(group + r * channels + c);
            mean[r] = vsum(sum) * (1.0f / channels);
        }
        for (int r = 0; r < count; r++) {
            vec sum = {0};
            for (int c = 0; c < channels; c += LANES) {
                vec centred = load(group + r * channels + c) - mean[r];
                sum += centred * centred;
            }
            factor[r] = vsum(sum);
        }
        for (int r = 0; r < PAD; r += LANES)
            store(factor + r, 1.0f / vsqrt(load(factor + r) * (1.0f / channels) + norm->epsilon));
        for (int r = 0; r < count; r++)
            for (int c = 0; c < channels; c += LANES) {
                float *x = group + r * channels + c;
                store(x, (load(x) - mean[r]) * factor[r] * load(norm->scale + c) + load(norm->shift + c));
            }
    }
}
