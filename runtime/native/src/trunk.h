/* The site encoder and the axial blocks, a lattice row at a time so that hidden values stay in L1. */
#pragma once

#include "frontend.h"

#define SINE_TAPS 7
#define DELAY_TAPS 5
#define NORM_GROUPS 8
#define MLP_PARTS 4
#define SITE_CHUNK 30

typedef struct {
    const float *sine_taps, *delay_taps; /* (taps, channels) */
    Dense pointwise;
    Norm norm;
    Dense expand[MLP_PARTS], contract[MLP_PARTS]; /* the channel MLP, cut into square parts */
} Block;

typedef struct {
    int channels, block_count, wraps, halo_count;
    const float *site_geometry; /* (sites, EVIDENCE) */
    const int *halo;            /* the valid sites, then the sites beside them */
    Dense encoder[2];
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

static void trunk_allocate(TrunkState *s, const Trunk *t, const Projector *p, Arena *arena) {
    TAKE(arena, s->features, (size_t)(p->rows + 1) * (p->columns + DELAY_TAPS - 1) * t->channels);
    TAKE(arena, s->mixed, (size_t)p->rows * p->columns * t->channels);
    TAKE(arena, s->row_sums, p->rows * NORM_GROUPS * 2);
    TAKE(arena, s->selected, (size_t)t->halo_count * t->channels);
}

static size_t trunk_scratch_floats(const Trunk *t, const Projector *p) {
    return (size_t)(p->columns + SITE_CHUNK) * (padded(STATISTICS + EVIDENCE) + 2 * t->channels);
}

static void encode_row(const Trunk *t, const FrontEnd *f, const Evidence *e, TrunkState *s, int row, float *scratch) {
    const int columns = f->projector.columns, inputs = STATISTICS + EVIDENCE;
    float *out = feature_row(t, &f->projector, s, row);
    row_statistics(f, e, row, scratch, inputs);
    for (int c = 0; c < columns; c++)
        memcpy(scratch + c * inputs + STATISTICS, t->site_geometry + (row * columns + c) * EVIDENCE,
               sizeof(float[EVIDENCE]));
    mlp(t->encoder, 2, scratch, scratch + padded(columns * inputs), out, columns);
    layer_norm(&t->encoder_norm, out, columns, t->channels);
}

/* Both depthwise convolutions of `count` neighbouring sites, which share the loads of their taps, into
 * `axial`; and the sites themselves into `residual`. */
INLINE void convolve_sites(const Block *b, ptrdiff_t channels, const float *const near[SINE_TAPS], int column,
                           float *axial, float *residual, const int count) {
    for (ptrdiff_t c = 0, i = column * channels; c < channels; c += LANES, i += LANES) {
        vec sum[4] = {{0}}, own[4 + DELAY_TAPS - 1];
        UNROLL for (int j = 0; j < count + DELAY_TAPS - 1; j++)
            own[j] = load(near[SINE_TAPS / 2] + i + (j - DELAY_TAPS / 2) * channels);
        UNROLL for (int j = 0; j < count; j++) store(residual + i + j * channels, own[j + DELAY_TAPS / 2]);
        UNROLL for (int tap = 0; tap < DELAY_TAPS; tap++)
            UNROLL for (int j = 0; j < count; j++) sum[j] += load(b->delay_taps + tap * channels + c) * own[j + tap];
        UNROLL for (int tap = 0; tap < SINE_TAPS; tap++)
            UNROLL for (int j = 0; j < count; j++)
                sum[j] += load(b->sine_taps + tap * channels + c) * load(near[tap] + i + j * channels);
        UNROLL for (int j = 0; j < count; j++) store(axial + i + j * channels, sum[j]);
    }
}

static void mix_row(const Trunk *t, const Block *b, const Projector *p, TrunkState *s, int row, float *scratch) {
    const int channels = t->channels, floats = p->columns * channels;
    const float *near[SINE_TAPS];
    for (int tap = 0; tap < SINE_TAPS; tap++) {
        int other = row + tap - SINE_TAPS / 2;
        if (t->wraps) other = (other + p->rows) % p->rows;
        near[tap] = feature_row(t, p, s, other >= 0 && other < p->rows ? other : p->rows);
    }
    float *out = s->mixed + (size_t)row * floats;
    int column = 0;
    for (; column + 4 <= p->columns; column += 4) convolve_sites(b, channels, near, column, scratch, out, 4);
    for (; column < p->columns; column++) convolve_sites(b, channels, near, column, scratch, out, 1);
    dense(&b->pointwise, scratch, channels, out, p->columns, ADD);

    for (int c = 0; c < channels; c += LANES) {
        vec sum = {0}, square = {0};
        for (int i = c; i < floats; i += channels) {
            sum += load(out + i);
            square += load(out + i) * load(out + i);
        }
        store(scratch + c, sum);
        store(scratch + channels + c, square);
    }
    for (int group = 0, size = channels / NORM_GROUPS; group < NORM_GROUPS; group++)
        for (int moment = 0; moment < 2; moment++) {
            double sum = 0;
            for (int c = 0; c < size; c++) sum += scratch[moment * channels + group * size + c];
            s->row_sums[(row * NORM_GROUPS + group) * 2 + moment] = sum;
        }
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
        double mean = sum / count, factor = 1 / sqrt(fmax(square / count - mean * mean, 0) + norm->epsilon);
        for (int c = group * size; c < (group + 1) * size; c++) {
            affine[c] = norm->scale[c] * factor;
            affine[t->channels + c] = norm->shift[c] - mean * factor * norm->scale[c];
        }
    }
}

/* Normalise `count` sites of `in` into `out`, and add the channel MLP. `in` may be `out`. */
static void mix_channels(const Block *b, int channels, const float *affine, const float *in, float *out, int count,
                         float *scratch) {
    float *normalised = scratch, *hidden = scratch + count * channels;
    for (int site = 0; site < count * channels; site += channels)
        for (int c = 0; c < channels; c += LANES) {
            vec x = load(in + site + c) * load(affine + c) + load(affine + channels + c);
            store(normalised + site + c, x);
            store(out + site + c, x);
        }
    for (int part = 0; part < MLP_PARTS; part++) {
        dense(&b->expand[part], normalised, channels, hidden, count, GELU);
        dense(&b->contract[part], hidden, channels, out, count, ADD);
    }
}

/* Leaves the features of the first `wanted` halo sites in s->selected. After the last GroupNorm no
 * site affects another, so the rest are not computed. */
static void run_trunk(const Trunk *t, const FrontEnd *f, const Evidence *e, TrunkState *s, int wanted, float *scratch,
                      Team team) {
    const Projector *p = &f->projector;
    const int channels = t->channels;
    const Block *last = t->blocks + t->block_count - 1;
    float affine[2 * channels];
    FOR_SHARED(row, team, p->rows) encode_row(t, f, e, s, row, scratch);
    for (const Block *b = t->blocks; b <= last; b++) {
        barrier(team);
        FOR_SHARED(row, team, p->rows) mix_row(t, b, p, s, row, scratch);
        barrier(team);
        group_affine(t, &b->norm, p, s, affine);
        FOR_SHARED(row, team, b < last ? p->rows : 0)
            mix_channels(b, channels, affine, s->mixed + (size_t)row * p->columns * channels,
                         feature_row(t, p, s, row), p->columns, scratch);
    }
    for (int site = share_start(team, wanted), stop = share_end(team, wanted); site < stop; site += SITE_CHUNK) {
        int count = lesser(SITE_CHUNK, stop - site);
        float *out = s->selected + (size_t)site * channels;
        for (int i = 0; i < count; i++)
            memcpy(out + i * channels, s->mixed + (size_t)t->halo[site + i] * channels, channels * sizeof *out);
        mix_channels(last, channels, affine, out, out, count, scratch);
    }
    barrier(team);
}
