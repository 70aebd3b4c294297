/* Scaling, projection and evidence statistics. runtime/frontend/reference.py is the reference. */
#pragma once

#include "arena.h"
#include "pool.h"
#include "projection.h"

#define EVIDENCE 12
#define STATISTICS (4 * EVIDENCE)
#define EVIDENCE_VECTORS ((EVIDENCE + LANES - 1) / LANES)
#define SITES_IN_STEP (LANES == 16 ? 4 : 1) /* narrower vectors already give each site several chains */
#define TABLE_CHUNK 32
#define WIDEST_SCALE 1e10f /* of a frame whose squares float32 holds, with room for its weakest sites */

typedef struct {
    Projector projector;
    Dense encoder[3];
    double mean[2], deviation[2], rms_limits[2], power_floor;
    float variance_floor;
    int self_normalising, gain_known, intervals, valid_count;
    const int *valid;
} FrontEnd;

/* One frame's state, shared by the threads that work on it. */
typedef struct {
    Moments *moments;   /* (symbols) */
    float *table;       /* (intervals + 1, PAD) */
    float *projections; /* (tiles, symbols, (re, im), PAD) */
    float pending;      /* what the projections, r, still need multiplying by */
    float stretch;      /* from sqrt(|r|) to a place in the table */
    float to_unit;      /* from |r|^2 to what it would be for the corrected frame at unit RMS */
} Evidence;

/* A little over what a tile needs, or one symbol's tiles would all fall in the same cache sets. */
INLINE size_t tile_stride(const Projector *p) { return (size_t)(p->symbols + 1) * 2 * PAD; }

static void evidence_allocate(Evidence *e, const FrontEnd *f, Arena *arena) {
    const Projector *p = &f->projector;
    TAKE(arena, e->moments, p->symbols);
    TAKE(arena, e->table, (f->intervals + 1) * PAD);
    TAKE(arena, e->projections, tiles(p) * tile_stride(p));
}

static size_t frontend_scratch_floats(const FrontEnd *f) {
    const Projector *p = &f->projector;
    return projection_floats(p) + symbol_floats(p) + TABLE_CHUNK * (4 + f->encoder[0].outputs + f->encoder[1].outputs);
}

static void tabulate(const FrontEnd *f, Evidence *e, float top, const float level[2], float *scratch, Team team) {
    const int inputs = f->encoder[0].inputs, end = share_end(team, f->intervals + 1);
    for (int first = share_start(team, f->intervals + 1); first < end; first += TABLE_CHUNK) {
        int count = lesser(TABLE_CHUNK, end - first);
        for (int i = 0; i < count; i++) {
            float root = (float)(first + i) / f->intervals, magnitude = top * root * root;
            float knot[] = {magnitude, magnitude * magnitude, level[0], level[1]};
            for (int j = 0; j < inputs; j++) scratch[i * inputs + j] = knot[j];
        }
        mlp(f->encoder, 3, scratch, scratch + TABLE_CHUNK * inputs, e->table + first * PAD, count);
    }
}

/* `scratch` holds projection_floats(). */
static void store_projections(const Projector *p, Evidence *e, int n, const float *symbol, float *scratch) {
    const size_t stride = tile_stride(p), tile_count = tiles(p);
    project_symbol(p, symbol, scratch);
    float *to = e->projections + n * 2 * PAD;
    for (const float *from = scratch; from < scratch + tile_count * 2 * PAD; from += 2 * PAD, to += stride)
        UNROLL for (int c = 0; c < 2 * PAD; c += LANES) store(to + c, load(from + c));
}

/* Everything up to the statistics. Returns the corrected frame's RMS, and stops if that is not finite. */
static double gather_evidence(const FrontEnd *f, Evidence *e, const float *frame, float *scratch, Team team) {
    const Projector *p = &f->projector;
    const int floats = symbol_floats(p);
    float *symbol = scratch + projection_floats(p);
    /* A scaler that only multiplies can wait until after the projection, so the frame is read only once. */
    const int multiplies = !f->mean[0] && !f->mean[1] && f->deviation[0] == f->deviation[1];
    FOR_SHARED(n, team, p->symbols) {
        const float *given = frame + (size_t)n * floats;
        e->moments[n] = correct_symbol(p, given, symbol);
        for (int i = 0; n + 1 < p->symbols && i < floats; i += PAD) __builtin_prefetch(given + floats + i, 0, 2);
        if (multiplies) store_projections(p, e, n, symbol, scratch);
    }
    barrier(team);

    const double entries = floats / 2;
    double raw = 0, total = 0, peak = 0;
    for (int n = 0; n < p->symbols; n++) {
        const Moments *m = &e->moments[n];
        double energy = 0;
        for (int part = 0; part < 2; part++) {
            double mean = f->mean[part], centred = m->square[part] - 2 * mean * m->sum[part] + entries * mean * mean;
            energy += centred / (f->deviation[part] * f->deviation[part]);
            raw += m->square[part];
        }
        total += energy;
        peak = energy > peak ? energy : peak;
    }
    if (!isfinite(raw)) return raw;
    const double rms = sqrt(fmax(total / (entries * p->symbols), f->power_floor));
    const double factor = fmin(fmax(rms, f->rms_limits[0]), f->rms_limits[1]) / rms;
    const float top = fmax(factor * sqrt(peak), 1e-12);
    const float level[] = {f->self_normalising ? f->gain_known * log(rms) : log(rms * factor), f->gain_known};
    tabulate(f, e, top, level, scratch, team);

    const float mean[] = {f->mean[0], f->mean[1]}, scale[] = {fmin(factor / f->deviation[0], 1e38), fmin(factor / f->deviation[1], 1e38)};
    const int projected = multiplies && scale[0] > 1 / WIDEST_SCALE && scale[0] < WIDEST_SCALE;
    if (team.rank == 0) {
        const double applied = projected ? 1 : factor * (1 / f->deviation[0] + 1 / f->deviation[1]) / 2;
        e->pending = projected ? scale[0] : 1;
        e->stretch = f->intervals / sqrtf(top / e->pending);
        e->to_unit = 1 / fmax(applied * applied * raw / (entries * p->symbols), 1e-30);
    }
    FOR_SHARED(n, team, projected ? 0 : p->symbols) {
        correct_symbol(p, frame + (size_t)n * floats, symbol);
        for (int i = 0; i < floats; i += 2) {
            symbol[i] = (symbol[i] - mean[0]) * scale[0];
            symbol[i + 1] = (symbol[i + 1] - mean[1]) * scale[1];
        }
        store_projections(p, e, n, symbol, scratch);
    }
    barrier(team);
    return sqrt(raw / (entries * p->symbols));
}

/* Where each |r| of one tile falls in the table: its interval's offset, and its fraction of that interval. */
static void place_tile(const FrontEnd *f, const Evidence *e, int tile, int32_t *offsets, float *fractions) {
    const float *r = e->projections + tile * tile_stride(&f->projector);
    for (int n = 0; n < f->projector.symbols; n++)
        UNROLL for (int c = 0; c < PAD; c += LANES) {
            vec re = load(r + 2 * n * PAD + c), im = load(r + (2 * n + 1) * PAD + c);
            vec place = vmin(vsqrt(vsqrt(re * re + im * im)) * e->stretch, splat(f->intervals - 1e-3f));
            integers interval = __builtin_convertvector(place, integers), offset = interval * PAD;
            memcpy(offsets + n * PAD + c, &offset, sizeof offset);
            store(fractions + n * PAD + c, place - __builtin_convertvector(interval, vec));
        }
}

INLINE vec look_up(const float *knot, float fraction) { return load(knot) + fraction * (load(knot + PAD) - load(knot)); }

/* The statistics of `sites` neighbouring sites of a tile, `stride` floats a site. Each site's sums are one long chain of
 * additions, so several sites go in step. */
INLINE void site_statistics(const FrontEnd *f, const float *table, const int32_t *offsets, const float *fractions,
                            float *out, int stride, const int sites) {
    const int symbols = f->projector.symbols;
    /* Moments are taken about the first symbol's evidence, or a steady site's variance would cancel away. */
    vec origin[SITES_IN_STEP][EVIDENCE_VECTORS], sum[SITES_IN_STEP][EVIDENCE_VECTORS];
    vec square[SITES_IN_STEP][EVIDENCE_VECTORS], most[SITES_IN_STEP][EVIDENCE_VECTORS];
    UNROLL for (int s = 0; s < sites; s++)
        UNROLL for (int v = 0; v < EVIDENCE_VECTORS; v++) {
            origin[s][v] = look_up(table + offsets[s] + v * LANES, fractions[s]);
            sum[s][v] = square[s][v] = most[s][v] = splat(0);
        }
    _Pragma("GCC unroll 3") for (int i = PAD; i < symbols * PAD; i += PAD)
        UNROLL for (int s = 0; s < sites; s++)
            UNROLL for (int v = 0; v < EVIDENCE_VECTORS; v++) {
                vec x = look_up(table + offsets[i + s] + v * LANES, fractions[i + s]) - origin[s][v];
                sum[s][v] += x;
                square[s][v] += x * x;
                most[s][v] = vmax(most[s][v], x);
            }
    UNROLL for (int s = 0; s < sites; s++) {
        float result[4][PAD];
        UNROLL for (int v = 0; v < EVIDENCE_VECTORS; v++) {
            vec shift = sum[s][v] * (1.0f / symbols), mean = origin[s][v] + shift;
            vec variance = vmax(square[s][v] * (1.0f / symbols) - shift * shift, splat(0));
            store(result[0] + v * LANES, mean);
            store(result[1] + v * LANES, variance + mean * mean);
            store(result[2] + v * LANES, origin[s][v] + most[s][v]);
            store(result[3] + v * LANES, vsqrt(variance + f->variance_floor));
        }
        UNROLL for (int k = 0; k < 4; k++) memcpy(out + s * stride + k * EVIDENCE, result[k], sizeof(float[EVIDENCE]));
    }
}

/* The statistics of one lattice row, `stride` floats a site. */
static void row_statistics(const FrontEnd *f, const Evidence *e, int row, float *out, int stride) {
    const int symbols = f->projector.symbols, columns = f->projector.columns;
    int32_t offsets[symbols * PAD];
    float fractions[symbols * PAD];
    for (int first = 0; first < columns; first += PAD, out += PAD * stride) {
        place_tile(f, e, tile_of(&f->projector, row, first), offsets, fractions);
        const int count = lesser(PAD, columns - first);
        int c = 0;
        for (; c + SITES_IN_STEP <= count; c += SITES_IN_STEP)
            site_statistics(f, e->table, offsets + c, fractions + c, out + c * stride, stride, SITES_IN_STEP);
        for (; c < count; c++) site_statistics(f, e->table, offsets + c, fractions + c, out + c * stride, stride, 1);
    }
}

/* One valid site's projections: (symbols, 2). */
static void site_projections(const FrontEnd *f, const Evidence *e, int valid_index, float *out) {
    const Projector *p = &f->projector;
    const int row = f->valid[valid_index] / p->columns, column = f->valid[valid_index] % p->columns;
    const float *r = e->projections + tile_of(p, row, column) * tile_stride(p) + column % PAD;
    const float phase[] = {e->pending * p->phases[2 * row], e->pending * p->phases[2 * row + 1]};
    for (int n = 0; n < p->symbols; n++, r += 2 * PAD) {
        out[2 * n] = r[0] * phase[0] - r[PAD] * phase[1];
        out[2 * n + 1] = r[0] * phase[1] + r[PAD] * phase[0];
    }
}

/* One lattice row's part of a scan, as separate.c takes it: (columns, 2). */
static void row_scan(const FrontEnd *f, const Evidence *e, int row, float *out) {
    const Projector *p = &f->projector;
    for (int first = 0; first < p->columns; first += PAD) {
        float sums[3 * PAD] = {0};
        for (int n = 0; n < p->symbols; n++) add_moments(e->projections + tile_of(p, row, first) * tile_stride(p) + 2 * n * PAD, sums);
        for (int c = first; c < lesser(first + PAD, p->columns); c++) write_scan(sums + c - first, e->to_unit, out + 2 * c);
    }
}
