/* The site encoder and the axial blocks, a lattice row at a time so that hidden values stay in L1.
 *
 * In INT8 the dense layers are those of int8.h, except for the encoder's first. Everything else is FP32 in both. */
#pragma once

#include "frontend.h"
#include "int8.h"

#define SINE_TAPS 7
#define DELAY_TAPS 5
#define NORM_GROUPS 8
#define MLP_PARTS 4   /* the channel MLP has this many hidden units for each channel */
#define SITE_CHUNK 30 /* sites that do not lie in a row go through a layer this many at a time */

typedef struct {
    const float *sine_taps, *delay_taps; /* (taps, channels) */
    Norm norm;
    /* In FP32. The channel MLP is cut into square parts. */
    Dense pointwise, expand[MLP_PARTS], contract[MLP_PARTS];
    /* In INT8, in their place. */
    Int8Dense pointwise_int8, expand_int8, contract_int8;
} Block;

typedef struct {
    int channels, block_count, wraps, halo_count, is_int8;
    const float *site_geometry; /* (sites, EVIDENCE) */
    const int *halo;            /* the valid sites, then the sites beside them */
    Dense encoder[2];
    Int8Dense encoder_int8; /* in the place of encoder[1] */
    Norm encoder_norm;
    const Block *blocks;
} Trunk;

typedef struct {
    float *features;  /* (rows, columns + DELAY_TAPS - 1, channels), zero at both ends of a row, then a row of zeros */
    float *mixed;     /* (rows, columns, channels), before GroupNorm */
    double *row_sums; /* (rows, groups, (sum, sum of squares)); kept by row, so any thread count adds alike */
    float *selected;  /* (halo sites, channels): the result */
} TrunkState;

INLINE float *feature_row(const Trunk *t, const Projector *p, const TrunkState *s, int row) {
    return s->features + ((size_t)row * (p->columns + DELAY_TAPS - 1) + DELAY_TAPS / 2) * t->channels;
}

INLINE float *mixed_row(const Trunk *t, const Projector *p, const TrunkState *s, int row) {
    return s->mixed + (size_t)row * p->columns * t->channels;
}

static void trunk_allocate(TrunkState *s, const Trunk *t, const Projector *p, Arena *arena) {
    TAKE(arena, s->features, (size_t)(p->rows + 1) * (p->columns + DELAY_TAPS - 1) * t->channels);
    TAKE(arena, s->mixed, (size_t)p->rows * p->columns * t->channels);
    TAKE(arena, s->row_sums, p->rows * NORM_GROUPS * 2);
    TAKE(arena, s->selected, (size_t)t->halo_count * t->channels);
}

static size_t trunk_scratch_floats(const Trunk *t, const Projector *p) {
    const int sites = p->columns > SITE_CHUNK ? p->columns : SITE_CHUNK;
    const int hidden = MLP_PARTS * t->channels;
    return (size_t)sites * (padded(STATISTICS + EVIDENCE) + hidden) + int8_scratch_floats(sites, hidden);
}

/* From one row's projections to its features. */
static void encode_row(const Trunk *t, const FrontEnd *f, const Evidence *e, TrunkState *s, int row, float *scratch) {
    const int columns = f->projector.columns, inputs = STATISTICS + EVIDENCE, units = t->encoder[0].outputs;
    row_statistics(f, e, row, scratch, inputs);
    for (int c = 0; c < columns; c++)
        memcpy(scratch + c * inputs + STATISTICS, t->site_geometry + (row * columns + c) * EVIDENCE,
               sizeof(float[EVIDENCE]));

    float *hidden = scratch + padded(columns * inputs);
    float *out = feature_row(t, &f->projector, s, row);
    dense(&t->encoder[0], scratch, inputs, hidden, columns, GELU);
    if (t->is_int8)
        dense_int8(&t->encoder_int8, hidden, out, columns, PLAIN, hidden + columns * units);
    else
        dense(&t->encoder[1], hidden, units, out, columns, PLAIN);
    layer_norm(&t->encoder_norm, out, columns, t->channels);
}

/* Both depthwise convolutions of `count` neighbouring sites, which share the loads of their taps, into `axial`; and the
 * sites themselves into `residual`. `near` is the rows under the taps along the sine axis. */
INLINE void convolve_sites(const Block *b, ptrdiff_t channels, const float *const near[SINE_TAPS], int column,
                           float *axial, float *residual, const int count) {
    for (ptrdiff_t c = 0, i = column * channels; c < channels; c += LANES, i += LANES) {
        vec sum[4] = {{0}}, own[4 + DELAY_TAPS - 1];
        UNROLL
        for (int j = 0; j < count + DELAY_TAPS - 1; j++)
            own[j] = load(near[SINE_TAPS / 2] + i + (j - DELAY_TAPS / 2) * channels);
        UNROLL
        for (int j = 0; j < count; j++) store(residual + i + j * channels, own[j + DELAY_TAPS / 2]);
        UNROLL
        for (int tap = 0; tap < DELAY_TAPS; tap++) {
            const vec weight = load(b->delay_taps + tap * channels + c);
            UNROLL
            for (int j = 0; j < count; j++) sum[j] += weight * own[j + tap];
        }
        UNROLL
        for (int tap = 0; tap < SINE_TAPS; tap++) {
            const vec weight = load(b->sine_taps + tap * channels + c);
            UNROLL
            for (int j = 0; j < count; j++) sum[j] += weight * load(near[tap] + i + j * channels);
        }
        UNROLL
        for (int j = 0; j < count; j++) store(axial + i + j * channels, sum[j]);
    }
}

/* One row's part of GroupNorm's moments. `scratch` holds two values for each channel. */
static void sum_row(const Trunk *t, const Projector *p, TrunkState *s, int row, float *scratch) {
    const int channels = t->channels, floats = p->columns * channels;
    const float *mixed = mixed_row(t, p, s, row);
    for (int c = 0; c < channels; c += LANES) {
        vec sum = {0}, square = {0};
        for (int i = c; i < floats; i += channels) {
            sum += load(mixed + i);
            square += load(mixed + i) * load(mixed + i);
        }
        store(scratch + c, sum);
        store(scratch + channels + c, square);
    }
    const int size = channels / NORM_GROUPS;
    for (int group = 0; group < NORM_GROUPS; group++)
        for (int moment = 0; moment < 2; moment++) {
            double sum = 0;
            for (int c = 0; c < size; c++) sum += scratch[moment * channels + group * size + c];
            s->row_sums[(row * NORM_GROUPS + group) * 2 + moment] = sum;
        }
}

/* Mixes the sites of one row: each site plus the pointwise layer of its convolutions. */
static void mix_row(const Trunk *t, const Block *b, const Projector *p, TrunkState *s, int row, float *scratch) {
    const int channels = t->channels;
    const float *near[SINE_TAPS];
    for (int tap = 0; tap < SINE_TAPS; tap++) {
        int other = row + tap - SINE_TAPS / 2;
        if (t->wraps) other = (other + p->rows) % p->rows;
        const int is_beyond_edge = other < 0 || other >= p->rows;
        near[tap] = feature_row(t, p, s, is_beyond_edge ? p->rows : other);
    }

    float *out = mixed_row(t, p, s, row);
    int column = 0;
    for (; column + 4 <= p->columns; column += 4) convolve_sites(b, channels, near, column, scratch, out, 4);
    for (; column < p->columns; column++) convolve_sites(b, channels, near, column, scratch, out, 1);

    if (t->is_int8)
        dense_int8(&b->pointwise_int8, scratch, out, p->columns, ADD, scratch + p->columns * channels);
    else
        dense(&b->pointwise, scratch, channels, out, p->columns, ADD);
    sum_row(t, p, s, row, scratch);
}

/* GroupNorm for this frame, as one multiplier and one addend a channel: (2, channels). */
static void group_affine(const Trunk *t, const Norm *norm, const Projector *p, const TrunkState *s, float *affine) {
    const int size = t->channels / NORM_GROUPS;
    const double count = (double)p->rows * p->columns * size;
    for (int group = 0; group < NORM_GROUPS; group++) {
        double sum = 0, square = 0;
        for (int row = 0; row < p->rows; row++) {
            sum += s->row_sums[(row * NORM_GROUPS + group) * 2];
            square += s->row_sums[(row * NORM_GROUPS + group) * 2 + 1];
        }
        const double mean = sum / count;
        const double factor = 1 / sqrt(fmax(square / count - mean * mean, 0) + norm->epsilon);
        for (int c = group * size; c < (group + 1) * size; c++) {
            affine[c] = norm->scale[c] * factor;
            affine[t->channels + c] = norm->shift[c] - mean * factor * norm->scale[c];
        }
    }
}

/* Normalise `count` sites of `in` into `out`, and add the channel MLP. `in` may be `out`. */
static void mix_channels(const Trunk *t, const Block *b, const float *affine, const float *in, float *out, int count,
                         float *scratch) {
    const int channels = t->channels, floats = count * channels;
    for (int site = 0; site < floats; site += channels)
        for (int c = 0; c < channels; c += LANES)
            store(out + site + c, load(in + site + c) * load(affine + c) + load(affine + channels + c));

    if (t->is_int8) {
        float *hidden = scratch, *spare = scratch + MLP_PARTS * floats;
        dense_int8(&b->expand_int8, out, hidden, count, GELU, spare);
        dense_int8(&b->contract_int8, hidden, out, count, ADD, spare);
        return;
    }
    /* Each part adds to `out`, so the later ones read a copy of it. */
    float *normalised = memcpy(scratch, out, floats * sizeof *out), *hidden = scratch + floats;
    for (int part = 0; part < MLP_PARTS; part++) {
        dense(&b->expand[part], normalised, channels, hidden, count, GELU);
        dense(&b->contract[part], hidden, channels, out, count, ADD);
    }
}

/* Leaves the features of the first `wanted` halo sites in s->selected. After the last GroupNorm no site affects
 * another, so the rest are not computed. */
static void run_trunk(const Trunk *t, const FrontEnd *f, const Evidence *e, TrunkState *s, int wanted, float *scratch,
                      Team team) {
    const Projector *p = &f->projector;
    const int channels = t->channels;
    const Block *last = t->blocks + t->block_count - 1;
    float affine[2 * channels];
    FOR_SHARED (row, team, p->rows) encode_row(t, f, e, s, row, scratch);
    for (const Block *b = t->blocks; b <= last; b++) {
        barrier(team);
        FOR_SHARED (row, team, p->rows) mix_row(t, b, p, s, row, scratch);
        barrier(team);
        group_affine(t, &b->norm, p, s, affine);
        if (b == last) break;
        FOR_SHARED (row, team, p->rows) {
            mix_channels(t, b, affine, mixed_row(t, p, s, row), feature_row(t, p, s, row), p->columns, scratch);
        }
    }
    for (int site = share_start(team, wanted), stop = share_end(team, wanted); site < stop; site += SITE_CHUNK) {
        const int count = lesser(SITE_CHUNK, stop - site);
        float *out = s->selected + (size_t)site * channels;
        for (int i = 0; i < count; i++)
            memcpy(out + i * channels, s->mixed + (size_t)t->halo[site + i] * channels, channels * sizeof *out);
        mix_channels(t, last, affine, out, out, count, scratch);
    }
    barrier(team);
}
